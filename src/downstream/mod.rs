//! The proxy as a master.
//!
//! `listener` accepts a connection and `session` answers its commands up to PSYNC. From there `serve` runs it:
//! `sync` finds the answer and sends the snapshot, `feed` sends the stream, and `replica` takes its ACKs.

mod feed;
mod listener;
mod replica;
pub mod serve;
mod session;
mod shared;
pub mod sync;

pub use listener::PORT_FULL;
pub use replica::ending::Ending;
pub use session::auth::LogLimit;
pub use session::run as serve_connection;
pub use shared::Downstream;
