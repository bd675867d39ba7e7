//! `check`: reports on settings that were loaded as a start would load them, certificates included.

use super::CliFailure;
use crate::config::Config;
use crate::terminal::{note, print};

/// Standard output gets the settings alone, so that two runs can be compared.
pub fn run(config: &Config) -> Result<(), CliFailure> {
    print(config.normal_form())?;
    for warning in config.warnings() {
        note(format_args!("warning: {warning}"));
    }
    Ok(())
}
