//! `psync-proxy verify`: checks every byte of a data directory that no proxy is using.

use std::path::Path;

use indicatif::{ProgressBar, ProgressStyle};

use crate::config::human_bytes;
use crate::store;

pub fn run(dir: &Path) -> Result<(), String> {
    // The bar is drawn only on a terminal.
    let style = ProgressStyle::with_template("verifying {wide_bar} {binary_bytes}/{binary_total_bytes} {eta}");
    let bar = ProgressBar::new(0).with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));
    let report = store::verify(dir, |done, total| {
        bar.set_length(total);
        bar.set_position(done);
    });
    bar.finish_and_clear();
    let report = report.map_err(|error| error.to_string())?;

    if let Some((head, start)) = report.backlog {
        println!("history   {}", head.id);
        println!("backlog   {}, offsets {start} to {}", human_bytes(head.offset.since(start)), head.offset);
    }
    if let Some((position, len)) = report.snapshot {
        println!("snapshot  {}, at offset {}", human_bytes(len), position.offset);
    }
    report.damage.iter().for_each(|damage| println!("damaged   {damage}"));
    if !report.damage.is_empty() {
        return Err(format!(
            "{} is damaged; a proxy started on it keeps what it can prove and fetches the rest again",
            dir.display()
        ));
    }
    if report.backlog.is_none() {
        return Err(format!("{} holds no history; check --data-dir", dir.display()));
    }
    println!("ok: every byte matches its checksum");
    Ok(())
}
