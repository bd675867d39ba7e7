//! What the declaration needs of each field of `Config`: its keys, and how it is read and printed.

use std::ops::RangeInclusive;
use std::time::Duration;

use super::error::Result;
use super::normal_form::NormalForm;
use super::values::Values;

/// `key` is `table.field`. Most fields are that one key; those in `parts` are made of several.
pub(super) trait Field<T> {
    fn keys(&self, key: &str) -> Vec<Key>;
    fn read(&self, values: &Values, key: &str, default: T) -> Result<T>;
    fn print(&self, value: &T, key: &str, out: &mut NormalForm);
}

#[cfg_attr(not(test), expect(dead_code, reason = "tests hold the chart's schema and the docs to the rest"))]
pub(super) struct Key {
    pub name: String,
    pub form: Form,
    pub needs_restart: bool,
}

impl Key {
    pub fn new(name: impl Into<String>, form: Form) -> Self {
        Self { name: name.into(), form, needs_restart: false }
    }
}

/// What a key takes, in the detail that a schema can use.
#[derive(Clone)]
#[cfg_attr(not(test), expect(dead_code, reason = "a test writes the chart's schema from it"))]
pub(super) enum Form {
    Text,
    Word,
    Host,
    Version,
    /// Half of a login. Templates leave it empty where there is none.
    Login,
    Addresses,
    Words,
    Users,
    /// Every spelling.
    Choice(Vec<&'static str>),
    Number(RangeInclusive<u64>),
    /// From 0 to 1.
    Share,
    Size(RangeInclusive<u64>),
    Rate(RangeInclusive<u64>),
    Duration(RangeInclusive<Duration>),
    /// Also these words, which stand for "not set".
    Or(Box<Form>, &'static [&'static str]),
}
