//! Writes documents in the block style of `kubectl get`.

use std::fmt::Write;

use super::{Yaml, is_word};

/// A block string repeats its indentation on every line, so a deep one could be many times its input.
const MAX_BLOCK_INDENT: usize = 24;

pub fn write(documents: &[Yaml]) -> String {
    let mut out = String::new();
    for document in documents {
        out.push_str("---\n");
        node(&mut out, document, 0);
    }
    out
}

/// Writes `value` from the present place in the line, and indents any further lines by `indent`.
fn node(out: &mut String, value: &Yaml, indent: usize) {
    let begin_line = |out: &mut String| {
        if out.ends_with('\n') {
            out.extend(std::iter::repeat_n(' ', indent));
        }
    };
    match value {
        Yaml::Map(entries) if !entries.is_empty() => {
            for (key, value) in entries {
                begin_line(out);
                out.push_str(&one_line(key));
                let (gap, indent) = match value {
                    Yaml::Map(entries) if !entries.is_empty() => (":\n", indent + 2),
                    Yaml::List(items) if !items.is_empty() => (":\n", indent),
                    Yaml::Bare(text) if text.is_empty() => (":", indent),
                    _ => (": ", indent + 2),
                };
                out.push_str(gap);
                node(out, value, indent);
            }
        }
        Yaml::List(items) if !items.is_empty() => {
            for item in items {
                begin_line(out);
                out.push_str("- ");
                node(out, item, indent + 2);
            }
        }
        Yaml::Text(text) if (1..=MAX_BLOCK_INDENT).contains(&indent) && suits_a_block(text) => {
            out.push_str(if text.ends_with('\n') { "|\n" } else { "|-\n" });
            for line in text.lines() {
                if !line.is_empty() {
                    begin_line(out);
                }
                out.extend([line, "\n"]);
            }
        }
        _ => out.extend([&one_line(value), "\n"]),
    }
}

fn one_line(value: &Yaml) -> String {
    match value {
        Yaml::Text(text) if !is_word(text) => quoted(text),
        Yaml::Text(text) | Yaml::Bare(text) => text.clone(),
        Yaml::Binary(text) => format!("!!binary {}", quoted(text)),
        Yaml::List(_) => "[]".to_owned(),
        Yaml::Map(_) => "{}".to_owned(),
    }
}

fn suits_a_block(text: &str) -> bool {
    text.contains('\n')
        && !text.starts_with(char::is_whitespace)
        && !text.ends_with("\n\n")
        && text.chars().all(|c| c == '\n' || c == '\t' || !needs_escape(c))
}

/// YAML 1.1 takes some of these for line breaks, and forbids the others.
fn needs_escape(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}' | '\u{2029}' | '\u{FEFF}' | '\u{FFFE}' | '\u{FFFF}')
}

pub(super) fn quoted(text: &str) -> String {
    let mut out = String::from('"');
    for c in text.chars() {
        match c {
            '"' | '\\' => out.extend(['\\', c]),
            '\n' => out.push_str("\\n"),
            _ if needs_escape(c) => write!(out, "\\u{:04X}", u32::from(c)).expect("a String takes any text"),
            _ => out.push(c),
        }
    }
    out + "\""
}
