//! Manifests as trees that keep their meaning from reading to writing.
//!
//! Kubernetes reads YAML 1.1, where a bare `no` is false and a bare `0755` is octal. So no scalar is interpreted here:
//! one that came bare goes out bare, and any other stays a string.

mod read;
mod write;

use std::ops::Index;
use std::str::FromStr;

pub use read::{MAX_INPUT_BYTES, YamlError, read};
pub use write::write;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Yaml {
    Text(String),
    /// Written with no quotes, and perhaps a number, a switch or null.
    Bare(String),
    /// Base64, with the tag `!!binary`.
    Binary(String),
    List(Vec<Yaml>),
    Map(Vec<(Yaml, Yaml)>),
}

static NULL: Yaml = Yaml::Bare(String::new());

impl Yaml {
    pub fn number(number: impl Into<u64>) -> Self {
        Self::Bare(number.into().to_string())
    }

    pub fn map<const N: usize>(entries: [(&str, Yaml); N]) -> Self {
        Self::Map(entries.into_iter().map(|(key, value)| (key.into(), value)).collect())
    }

    pub fn is_null(&self) -> bool {
        matches!(self, Self::Bare(text) if matches!(text.as_str(), "" | "~" | "null" | "Null" | "NULL"))
    }

    /// A scalar as it was spelt. Empty for null and for anything else.
    pub fn text(&self) -> &str {
        match self {
            Self::Text(text) | Self::Bare(text) if !self.is_null() => text,
            _ => "",
        }
    }

    /// Some tools write every number with a point, which Kubernetes accepts.
    pub fn integer<T: FromStr>(&self) -> Option<T> {
        self.text().strip_suffix(".0").unwrap_or(self.text()).parse().ok()
    }

    pub fn is_true(&self) -> bool {
        ["true", "yes", "on", "y"].iter().any(|word| self.text().eq_ignore_ascii_case(word))
    }

    pub fn items(&self) -> &[Yaml] {
        if let Self::List(items) = self { items } else { &[] }
    }

    pub fn entries(&self) -> impl Iterator<Item = (&str, &Yaml)> {
        let entries = if let Self::Map(entries) = self { entries.as_slice() } else { &[] };
        entries.iter().map(|(key, value)| (key.text(), value))
    }

    pub fn get(&self, key: &str) -> Option<&Yaml> {
        self.entries().find(|(name, _)| *name == key).map(|(_, value)| value)
    }

    pub fn get_mut(&mut self, key: &str) -> Option<&mut Yaml> {
        let Self::Map(entries) = self else { return None };
        entries.iter_mut().find(|(name, _)| name.text() == key).map(|(_, value)| value)
    }

    /// The item of a list whose `name` is this, or null.
    pub fn named(&self, name: &str) -> &Yaml {
        self.items().iter().rfind(|item| item["name"].text() == name).unwrap_or(&NULL)
    }

    /// Sets or, with `None`, removes a key of a map.
    pub fn put(&mut self, key: &str, value: Option<Yaml>) {
        let Self::Map(entries) = self else { return };
        match (entries.iter().position(|(name, _)| name.text() == key), value) {
            (Some(at), Some(value)) => entries[at].1 = value,
            (Some(at), None) => drop(entries.remove(at)),
            (None, Some(value)) => entries.push((key.into(), value)),
            (None, None) => {}
        }
    }
}

/// What is absent is null, as it is to Kubernetes.
impl Index<&str> for Yaml {
    type Output = Yaml;

    fn index(&self, key: &str) -> &Yaml {
        self.get(key).unwrap_or(&NULL)
    }
}

impl From<&str> for Yaml {
    fn from(text: &str) -> Self {
        Self::Text(text.to_owned())
    }
}

impl From<String> for Yaml {
    fn from(text: String) -> Self {
        Self::Text(text)
    }
}

/// Whether every reader takes this for a string, with or without quotes.
fn is_word(text: &str) -> bool {
    const KEYWORDS: [&str; 9] = ["y", "n", "yes", "no", "on", "off", "true", "false", "null"];
    text.starts_with(|c: char| c.is_ascii_alphabetic() || c == '/')
        && text.chars().all(|c| c.is_ascii_alphanumeric() || "_./-".contains(c))
        && !KEYWORDS.iter().any(|keyword| text.eq_ignore_ascii_case(keyword))
}

/// Whether this may be something other than a string if it has no quotes, and can be written so anywhere.
fn may_be_typed(text: &str) -> bool {
    let is_marker = text == "-" || text.starts_with("--") || text.starts_with("...");
    let has_their_letters = text.chars().all(|c| c.is_ascii_alphanumeric() || "_.+-:~".contains(c));
    has_their_letters && !is_word(text) && !is_marker && !text.starts_with(':') && !text.ends_with(':')
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn again(input: &str) -> String {
        write(&read(input.as_bytes()).unwrap())
    }

    fn refusal(input: &str) -> String {
        read(input.as_bytes()).unwrap_err().to_string()
    }

    #[test]
    fn scalars_keep_their_type() {
        let text = "---\na: \"no\"\nb: no\nc: \"0755\"\nd: 0755\ne:\nf: \"\"\ng: \"1e3\"\nh: 1:30\non: ~\n\"<<\": x\n";
        assert_eq!(again(text), text);
        assert_eq!(
            again("{a: !!str 1, b: !!int '2', c: !!binary aGk=}"),
            "---\na: \"1\"\nb: 2\nc: !!binary \"aGk=\"\n"
        );
    }

    #[test]
    fn block_strings_keep_their_newlines() {
        let text = "---\nclip: |\n  a\n\n   b\nstrip: |-\n  a\n  b\n";
        assert_eq!(again(text), text);
        assert_eq!(again("a: |\n"), "---\na: \"\"\n");
        assert_eq!(again("a: |\n  x\n  "), "---\na: |\n  x\n");
        assert!(refusal("a: 1\nb: 'x\u{2028}  y'").starts_with("line 2"));
        assert_eq!(again("keep: |+\n  a\n\nfold: >\n  a\n  b\n"), "---\nkeep: \"a\\n\\n\"\nfold: |\n  a b\n");
    }

    #[test]
    fn aliases_merges_and_repeated_keys_are_resolved() {
        let text = "a: &a {p: 1, q: 2}\nb: {p: 3, <<: [*a, {q: 4, r: 5}]}\nc: 1\nc: 2\n";
        assert_eq!(again(text), "---\na:\n  p: 1\n  q: 2\nb:\n  p: 3\n  q: 2\n  r: 5\nc: 2\n");
    }

    #[test]
    fn json_may_be_a_stream_with_tabs_and_surrogates() {
        let text = "{\n\t\"a\": \"\\ud83d\\ude00\\/\"}\n{\"b\": [1, null, \"1\"]}";
        assert_eq!(again(text), "---\na: \"😀/\"\n---\nb:\n- 1\n- null\n- \"1\"\n");
    }

    #[test]
    fn input_beyond_the_limits_is_refused() {
        let mut bomb = String::from("a0: &a0 [x, x, x, x, x, x, x, x, x]\n");
        for level in 1..12 {
            bomb += &format!("a{level}: &a{level} [{}]\n", format!("*a{}, ", level - 1).repeat(9));
        }
        assert!(refusal(&bomb).contains("aliases"));
        assert!(refusal(&format!("a: &a {}\nb: [{}]", "x".repeat(1 << 20), "*a,".repeat(99))).contains("aliases"));
        for deep in ["- ".repeat(100_000), "[".repeat(100) + &"]".repeat(100)] {
            assert!(refusal(&deep).contains("nested"));
        }
        let chain: String = (1..200).map(|level| format!("a{level}: &a{level} [*a{}]\n", level - 1)).collect();
        assert!(refusal(&format!("a0: &a0 x\n{chain}")).contains("nested"));
        assert!(refusal(&format!("[{}1]", "1,".repeat(2_000_000))).contains("two million"));
        assert!(refusal("a: &a [*a]").contains("alias"));
        assert!(refusal(&" ".repeat(MAX_INPUT_BYTES + 1)).contains("16 MiB"));
        assert!(refusal("a: 1\nb: [\n").starts_with("line 3"));
    }

    proptest! {
        #[test]
        fn any_string_comes_back(text in "(\\PC|[ \t\n\r#:'\"\u{85}\u{2028}\u{feff}\u{0}-]){0,12}") {
            let item = Yaml::map([(&text, text.as_str().into())]);
            let documents = [Yaml::map([("a", Yaml::List(vec![item, text.as_str().into()]))])];
            prop_assert_eq!(read(write(&documents).as_bytes()).unwrap(), documents);
        }
    }
}
