//! `check`: reports on settings that were loaded as a start would load them, certificates included, and tries
//! the archive.

use super::CliFailure;
use crate::archive::Bucket;
use crate::config::Config;
use crate::terminal::{note, print};

/// Standard output gets the settings alone, so that two runs can be compared.
pub fn run(config: &Config, offline: bool) -> Result<(), CliFailure> {
    print(config.normal_form())?;
    for warning in config.warnings() {
        note(format_args!("warning: {warning}"));
    }
    if config.archive.url.is_some() && !offline {
        let bucket = Bucket::create(&config.archive, None)?;
        bucket.try_out()?;
        note(format_args!("The archive at {} can be listed, written, read and deleted from.", bucket.url()));
    }
    Ok(())
}
