//! Settings: flags over variables over a file, parsed into types and validated as a whole.
//! Each is declared once, in `settings.rs`.
//! Invariant: no error, warning, `Debug` output or normal form contains a password.

mod address;
mod declare;
mod error;
mod field;
mod file;
mod keys;
mod kinds;
mod node_rules;
mod normal_form;
mod parts;
mod rules;
mod secret;
mod settings;
mod sources;
mod text;
mod types;
mod units;
mod values;

#[cfg(test)]
mod tests;

pub use address::Address;
pub use error::ConfigError;
pub use keys::{nearest_if_unknown, variable as variable_name};
pub use parts::{ArchiveLocation, Provider};
pub use secret::Secret;
pub use settings::*;
pub use sources::Sources;
pub use text::{decode as decode_text, read_password_file};
pub use types::*;
pub use units::{human_bytes, parse_size, size_text};
