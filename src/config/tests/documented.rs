//! The sample file and the manual have every declared key and no other, and agree on what needs a restart.

use std::collections::BTreeSet;

use super::SAMPLE;
use crate::config::keys::DECLARED;

const MANUAL: &str = include_str!("../../../docs/reference/configuration.md");

fn declared(only_restart: bool) -> BTreeSet<String> {
    DECLARED.iter().filter(|key| key.needs_restart || !only_restart).map(|key| key.name.clone()).collect()
}

#[track_caller]
fn assert_same(place: &str, found: &BTreeSet<String>, declared: &BTreeSet<String>) {
    let missing = Vec::from_iter(declared.difference(found));
    let extra = Vec::from_iter(found.difference(declared));
    assert!(missing.is_empty() && extra.is_empty(), "{place} lacks {missing:?}, and wrongly has {extra:?}");
}

/// The words in backquotes.
fn quoted(text: &str) -> impl Iterator<Item = &str> {
    text.split('`').skip(1).step_by(2)
}

#[test]
fn the_sample_file_has_every_key_and_marks_those_that_need_a_restart() {
    let mut table = "";
    let mut all = BTreeSet::new();
    let mut marked = BTreeSet::new();
    for paragraph in SAMPLE.split("\n\n") {
        for line in paragraph.lines().filter(|line| !line.starts_with("# ")).map(|line| line.trim_start_matches('#')) {
            if let Some(header) = line.strip_prefix('[') {
                table = header.trim_end_matches(']');
            } else if let Some((name, _)) = line.split_once(" = ") {
                all.insert(format!("{table}.{name}"));
                marked.extend(paragraph.contains("Restart.").then(|| format!("{table}.{name}")));
            }
        }
    }
    assert_same("config/psync-proxy.toml", &all, &declared(false));
    assert_same("\"Restart.\" in config/psync-proxy.toml", &marked, &declared(true));
}

#[test]
fn the_manual_has_a_row_for_every_key() {
    let (_, reference) = MANUAL.split_once("\n## Keys\n").unwrap();
    let mut rows = BTreeSet::new();
    for section in reference.split("\n### ") {
        let tables = Vec::from_iter(quoted(section.lines().next().unwrap_or_default()));
        for row in section.lines().filter(|line| line.starts_with("| `")) {
            // In a section on several tables, each row starts with its own.
            let mut cells = quoted(row);
            let table = if let [only] = tables[..] { only.trim_matches(['[', ']']) } else { cells.next().unwrap() };
            rows.insert(format!("{table}.{}", cells.next().unwrap()));
        }
    }
    assert_same("docs/reference/configuration.md", &rows, &declared(false));
}

#[test]
fn the_manual_lists_the_keys_that_need_a_restart() {
    let list = MANUAL.split("\n\n").find(|paragraph| paragraph.contains("until a restart")).unwrap();
    assert_same(
        "the restart list in docs/reference/configuration.md",
        &quoted(list).map(Into::into).collect(),
        &declared(true),
    );
}
