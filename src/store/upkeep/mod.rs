//! The threads that keep the directory in step with the state: `writer`, `saver` and `syncer`.
//! They are apart so that a long fsync delays neither the stream nor the manifest.

mod inspection;
pub mod saver;
mod shortening;
pub mod syncer;
pub mod writer;
