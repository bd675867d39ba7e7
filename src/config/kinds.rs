//! The kinds of value that one key can take: how each is parsed, bounded and printed.

use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use toml::Value;

use super::address::{parse_host, parse_listen};
use super::error::Result;
use super::field::{Field, Form, Key};
use super::normal_form::{HIDDEN, NormalForm};
use super::units::{duration_text, parse_duration, parse_size, size_text};
use super::values::{Entry, Values};

/// The spellings of a setting's choices. The first for each value is its normal form.
pub(super) type Choices<T> = &'static [(&'static str, T)];

const SWITCH: Choices<bool> = &[
    ("true", true),
    ("false", false),
    ("yes", true),
    ("no", false),
    ("on", true),
    ("off", false),
    ("1", true),
    ("0", false),
];

/// `None` for text that is malformed or out of bounds.
type Parse<T> = Box<dyn Fn(&str) -> Option<T>>;
/// `None` leaves the key out.
type Print<T> = Box<dyn Fn(&T) -> Option<Value>>;

pub(super) struct ValueKind<T> {
    form: Form,
    /// Completes "use ..." in an error.
    expected: String,
    parse: Parse<T>,
    print: Print<T>,
}

impl<T: 'static> ValueKind<T> {
    fn new<V: Into<Value>>(
        form: Form,
        expected: impl Into<String>,
        parse: impl Fn(&str) -> Option<T> + 'static,
        print: impl Fn(&T) -> V + 'static,
    ) -> Self {
        let print = Box::new(move |value: &T| Some(print(value).into()));
        Self { form, expected: expected.into(), parse: Box::new(parse), print }
    }

    pub fn parse(&self, entry: &Entry) -> Result<T> {
        entry.convert(&self.expected, &self.parse)
    }

    /// A key that may be left out, and is then `None`.
    pub fn optional(self) -> ValueKind<Option<T>> {
        let Self { form, expected, parse, print } = self;
        ValueKind {
            form,
            expected,
            parse: Box::new(move |text| parse(text).map(Some)),
            print: Box::new(move |value| print(value.as_ref()?)),
        }
    }

    /// Any of `words` stands for `None`. The first is the normal form.
    pub fn or(self, words: &'static [&'static str]) -> ValueKind<Option<T>> {
        let Self { form, expected, parse, print } = self;
        let is_word = |text: &str| words.iter().any(|word| word.eq_ignore_ascii_case(text));
        ValueKind {
            form: Form::Or(Box::new(form), words),
            expected: format!("{expected}, or {:?}", words[0]),
            parse: Box::new(move |text| if is_word(text) { Some(None) } else { parse(text).map(Some) }),
            print: Box::new(move |value| value.as_ref().map_or(Some(words[0].into()), &print)),
        }
    }
}

impl ValueKind<String> {
    pub fn hidden_unless(self, public: &'static str) -> Self {
        let print = move |text: &String| Some(if text.eq_ignore_ascii_case(public) { public } else { HIDDEN }.into());
        Self { print: Box::new(print), ..self }
    }
}

impl<T: 'static> Field<T> for ValueKind<T> {
    fn keys(&self, key: &str) -> Vec<Key> {
        vec![Key::new(key, self.form.clone())]
    }

    fn read(&self, values: &Values, key: &str, default: T) -> Result<T> {
        values.get(key).map_or(Ok(default), |entry| self.parse(entry))
    }

    fn print(&self, value: &T, key: &str, out: &mut NormalForm) {
        if let Some(value) = (self.print)(value) {
            out.set(key, value);
        }
    }
}

pub(super) fn choice<T: Copy + PartialEq>(choices: Choices<T>) -> ValueKind<T> {
    let name_of = move |value: &T| choices.iter().find(|(_, choice)| choice == value).map_or("", |(name, _)| *name);
    let normal = choices.iter().filter(|(name, value)| name_of(value) == *name);
    let expected = format!("one of {}", Vec::from_iter(normal.map(|(name, _)| *name)).join(", "));
    let parse = move |text: &str| {
        let text = text.replace(['_', ' '], "-");
        choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(&text)).map(|(_, value)| *value)
    };
    ValueKind::new(Form::Choice(choices.iter().map(|(name, _)| *name).collect()), expected, parse, name_of)
}

pub(super) fn switch() -> ValueKind<bool> {
    ValueKind { print: Box::new(|&on| Some(on.into())), ..choice(SWITCH) }
}

/// A whole number that is not negative.
pub(super) fn number<T>(range: RangeInclusive<T>) -> ValueKind<T>
where
    T: Copy + TryFrom<u64> + TryInto<u64> + 'static,
{
    let widen = |number: &T| (*number).try_into().unwrap_or_default();
    let range: RangeInclusive<u64> = widen(range.start())..=widen(range.end());
    let expected = format!("a number from {} to {}", range.start(), range.end());
    let form = Form::Number(range.clone());
    let parse = move |text: &str| {
        let number = text.replace('_', "").parse().ok().filter(|number| range.contains(number))?;
        T::try_from(number).ok()
    };
    ValueKind::new(form, expected, parse, move |number| widen(number) as i64)
}

pub(super) fn share() -> ValueKind<f64> {
    let parse = |text: &str| text.replace('_', "").parse().ok().filter(|share| (0.0..=1.0).contains(share));
    ValueKind::new(Form::Share, "a number from 0 to 1", parse, |&share| share)
}

pub(super) fn size(range: RangeInclusive<u64>) -> ValueKind<u64> {
    let expected =
        format!("a size from {} to {}, such as \"64MiB\"", size_text(*range.start()), size_text(*range.end()));
    let form = Form::Size(range.clone());
    let parse = move |text: &str| parse_size(text).filter(|size| range.contains(size));
    ValueKind::new(form, expected, parse, |&bytes| size_text(bytes))
}

/// Bytes a second.
pub(super) fn rate(range: RangeInclusive<u64>) -> ValueKind<u64> {
    let ValueKind { expected, parse, print, .. } = size(range.clone());
    ValueKind {
        form: Form::Rate(range),
        expected,
        parse: Box::new(move |text| parse(text.trim_end_matches("/s"))),
        print,
    }
}

pub(super) fn duration(range: RangeInclusive<Duration>) -> ValueKind<Duration> {
    let bounds = format!("from {} to {}", duration_text(*range.start()), duration_text(*range.end()));
    let form = Form::Duration(range.clone());
    let parse = move |text: &str| parse_duration(text).filter(|duration| range.contains(duration));
    ValueKind::new(form, format!("a duration {bounds}, in ms, s, m, h or d"), parse, |&duration| {
        duration_text(duration)
    })
}

pub(super) fn host() -> ValueKind<String> {
    ValueKind::new(
        Form::Host,
        "a host name or an IP address, without a port",
        |text| parse_host(text).ok(),
        String::clone,
    )
}

pub(super) fn word() -> ValueKind<String> {
    let parse = |text: &str| (!text.contains(|c: char| c.is_whitespace() || c.is_control())).then(|| text.to_owned());
    ValueKind::new(Form::Word, "one word, without spaces", parse, String::clone)
}

pub(super) fn version() -> ValueKind<String> {
    let parse = |text: &str| {
        let parts: Option<Vec<u8>> = text.split('.').map(|part| part.parse().ok()).collect();
        let [major, minor, patch] = parts?.try_into().ok()?;
        Some(format!("{major}.{minor}.{patch}"))
    };
    ValueKind::new(Form::Version, "major.minor.patch, each at most 255, such as \"8.1.0\"", parse, String::clone)
}

/// A path. In the file it starts at the file's directory.
pub(super) struct FilePath;

impl Field<PathBuf> for FilePath {
    fn keys(&self, key: &str) -> Vec<Key> {
        vec![Key::new(key, Form::Text)]
    }

    fn read(&self, values: &Values, key: &str, default: PathBuf) -> Result<PathBuf> {
        values.get(key).map_or(Ok(default), Entry::path)
    }

    fn print(&self, path: &PathBuf, key: &str, out: &mut NormalForm) {
        out.set(key, path.display().to_string());
    }
}

/// An address to listen on. Without a port it takes the default's.
pub(super) struct Listener;

impl Field<SocketAddr> for Listener {
    fn keys(&self, key: &str) -> Vec<Key> {
        vec![Key::new(key, Form::Text)]
    }

    fn read(&self, values: &Values, key: &str, default: SocketAddr) -> Result<SocketAddr> {
        let Some(entry) = values.get(key) else { return Ok(default) };
        parse_listen(entry.text()?, default.port()).map_err(|error| entry.error(error))
    }

    fn print(&self, address: &SocketAddr, key: &str, out: &mut NormalForm) {
        out.set(key, address.to_string());
    }
}
