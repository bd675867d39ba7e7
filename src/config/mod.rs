//! Settings: flags over variables over a file, parsed into types and validated as a whole.
//! Invariant: no error, warning, `Debug` output or normal form contains a password.

mod address;
mod build;
mod defaults;
mod error;
mod file;
mod keys;
mod login;
mod normal_form;
mod rules;
mod secret;
mod settings;
mod sources;
mod text;
mod units;
mod values;

#[cfg(test)]
mod tests;

pub use address::Address;
pub use error::ConfigError;
pub use secret::Secret;
pub use settings::*;
pub use sources::Sources;
pub use text::read_password_file;
pub use units::human_bytes;
