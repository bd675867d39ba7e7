//! Turns TOML into values that remember their line. The parser's own error display quotes the
//! source, passwords included, so it is never used.

use std::ops::Range;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::error::{ConfigError, Origin, Result};
use super::keys::{self, KEYS, TABLES};
use super::parts::{USER_KEYS, USERS};
use super::secret::Secret;
use super::values::{Entry, Raw, Values};

const USERS_FORM: &str = "write it like [{ username = \"name\", password = \"word\" }]";

/// TOML text, from the file or from the variable for `downstream.users`.
pub(super) struct Document<'a> {
    text: &'a str,
    origin: Origin,
    newlines: Vec<usize>,
}

impl<'a> Document<'a> {
    pub fn new(text: &'a str, origin: Origin) -> Self {
        let newlines = memchr::memchr_iter(b'\n', text.as_bytes()).collect();
        Self { text, origin, newlines }
    }

    pub fn settings(&self) -> Result<Values> {
        let root = DeTable::parse(self.text).map_err(|error| self.syntax_error(&error))?;
        let mut values = Values::default();
        self.collect("", root.get_ref(), &KEYS, &mut values)?;
        Ok(values)
    }

    /// One key of a file that has mistakes elsewhere.
    pub fn salvage(&self, key: &'static str) -> Option<Values> {
        let (root, _mistakes) = DeTable::parse_recoverable(self.text);
        let table = root.get_ref().get(keys::table(key))?.get_ref().as_table()?;
        let value = table.get(keys::leaf(key))?;
        let mut values = Values::default();
        values.set(key, self.origin_of(value.span()), self.raw(key, value).ok()?);
        Some(values)
    }

    pub fn user_list(&self) -> Result<Raw> {
        let list = DeValue::parse(self.text);
        self.users(&list.map_err(|_| self.origin.error(USERS, format!("not valid TOML; {USERS_FORM}")))?)
    }

    fn collect(&self, prefix: &str, table: &DeTable, known: &[&'static str], values: &mut Values) -> Result<()> {
        let mut items: Vec<_> = table.iter().collect();
        items.sort_by_key(|(name, _)| name.span().start);
        for (name, value) in items {
            let origin = self.origin_of(name.span());
            let path = format!("{prefix}{}", name.get_ref());
            let find = |names: &[&'static str]| names.iter().copied().find(|name| *name == path);
            match (find(known), find(&TABLES), value.get_ref()) {
                (Some(key), ..) if values.get(key).is_some() => {
                    return Err(origin.error(key, "set twice; remove one"));
                }
                (Some(USERS), ..) => values.set(USERS, origin, self.users(value)?),
                (Some(key), ..) => values.set(key, origin, self.raw(key, value)?),
                (_, Some(key), DeValue::Table(inner)) => {
                    values.set(key, origin, Raw::Table);
                    self.collect(&format!("{key}."), inner, known, values)?;
                }
                (_, Some(key), _) => {
                    let problem = format!("this is a table; write [{key}], with its keys below it");
                    return Err(origin.error(key, problem));
                }
                (.., value) if is_table(value) => {
                    let nearest = keys::nearest(&path, &[&TABLES[..], &[USERS]].concat());
                    return Err(origin.error(&path, format!("unknown table; did you mean {nearest}?")));
                }
                _ => {
                    let nearest = keys::nearest(&path, known);
                    return Err(origin.error(&path, format!("unknown key; did you mean {nearest}?")));
                }
            }
        }
        Ok(())
    }

    fn raw(&self, key: &'static str, value: &Spanned<DeValue>) -> Result<Raw> {
        let text = match value.get_ref() {
            DeValue::String(text) => text.as_ref(),
            DeValue::Array(items) => {
                let entries = items
                    .iter()
                    .map(|item| Ok(Entry { key, origin: self.origin_of(item.span()), raw: self.raw(key, item)? }));
                return entries.collect::<Result<_>>().map(Raw::List);
            }
            DeValue::Table(_) => {
                let problem = format!("this is not a table; write {} = \"value\"", keys::leaf(key));
                return Err(self.origin_of(value.span()).error(key, problem));
            }
            // As written, so that a password of digits needs no quotes.
            _ => self.text.get(value.span()).unwrap_or_default(),
        };
        Ok(Raw::Text(Secret::new(text.to_owned())))
    }

    fn users(&self, list: &Spanned<DeValue>) -> Result<Raw> {
        let misshapen = |span| self.origin_of(span).error(USERS, format!("not a list of users; {USERS_FORM}"));
        let DeValue::Array(items) = list.get_ref() else {
            return Err(misshapen(list.span()));
        };
        let users = items.iter().map(|item| {
            let DeValue::Table(table) = item.get_ref() else {
                return Err(misshapen(item.span()));
            };
            let mut values = Values::default();
            self.collect(&format!("{USERS}."), table, USER_KEYS, &mut values)?;
            Ok((self.origin_of(item.span()), values))
        });
        users.collect::<Result<_>>().map(Raw::Users)
    }

    fn line_index(&self, position: usize) -> usize {
        self.newlines.partition_point(|&newline| newline < position)
    }

    fn origin_of(&self, span: Range<usize>) -> Origin {
        match &self.origin {
            Origin::File { path, .. } => {
                Origin::File { path: path.clone(), line: Some(self.line_index(span.start) + 1) }
            }
            other => other.clone(),
        }
    }

    fn syntax_error(&self, error: &toml::de::Error) -> ConfigError {
        let span = error.span().unwrap_or_default();
        let index = self.line_index(span.start);
        let line = self.text.lines().nth(index).unwrap_or_default();
        let message = error.message().trim().replace('\n', ", ");
        let remedy = if message.contains("duplicate") {
            "remove one of the two"
        } else if line.trim_start().starts_with("```") {
            "remove the lines with ```, which only mark the text as code"
        } else if line.contains(['“', '”', '‘', '’']) {
            "replace the curly quotes with straight ones"
        } else if line.contains(|c: char| !c.is_ascii() && c.is_whitespace()) {
            "replace the non-breaking or other special spaces with plain ones"
        } else if line.contains('\\') {
            "put text that has a backslash in 'single quotes'"
        } else {
            "write [table] or key = \"value\", with text, sizes and durations in quotes"
        };
        let problem = format!("not valid TOML ({message}); {remedy}");
        self.origin_of(span).error(self.key_on(index).unwrap_or_default(), problem)
    }

    /// The valid key with which a line starts. Any other word there might be a password.
    fn key_on(&self, index: usize) -> Option<&'static str> {
        let mut lines = self.text.lines().map(str::trim);
        let headers = lines.by_ref().take(index).filter_map(|line| line.strip_prefix('['));
        let table = headers.last().and_then(|rest| rest.trim_start_matches('[').split(']').next());
        let name = lines.next()?.split(['=', ':', ' ', '\t']).next()?;
        let path = table.map_or(name.to_owned(), |table| format!("{}.{name}", table.trim()));
        KEYS.iter().chain(USER_KEYS).copied().find(|key| *key == path)
    }
}

fn is_table(value: &DeValue) -> bool {
    match value {
        DeValue::Array(items) => items.first().is_some_and(|item| item.get_ref().is_table()),
        other => other.is_table(),
    }
}
