//! Reads a stream of YAML or JSON documents, within limits that no real manifest comes near.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use yaml_rust2::parser::{Event, Parser, Tag};
use yaml_rust2::scanner::TScalarStyle;

use super::{Yaml, may_be_typed};
use crate::config::decode_text;

/// Kubernetes stores no object above 1.5 MiB.
pub const MAX_INPUT_BYTES: usize = 16 << 20;
/// The schemas in custom resource definitions reach about 30.
const MAX_DEPTH: usize = 64;
/// Bounds the memory of the tree, with every alias spelt out.
const MAX_TREE_BYTES: usize = 64 << 20;
const NODE_BYTES: usize = 64;
/// Both parsers take in all of a `[...]` before they report any of it. Each of their tokens needs one of these
/// characters, so counting them bounds that memory.
const MARKS: &[u8] = b",[]{}:?\"'&*!";
const MAX_MARKS: usize = 2_000_000;
/// YAML allows a key 1,024 characters, with its quotes. Kubernetes allows 317.
const MAX_KEY_BYTES: usize = 1000;

#[derive(Debug, thiserror::Error)]
pub enum YamlError {
    #[error("it is larger than 16 MiB; give only the objects that belong to Redis")]
    TooLarge,
    #[error("it has more than two million commas, brackets and quotes; give only the objects that belong to Redis")]
    TooDense,
    #[error("it is not UTF-8 or UTF-16 text")]
    NotText,
    #[error("line {line}: {problem}")]
    At { line: usize, problem: String },
}

/// Empty documents are left out.
pub fn read(bytes: &[u8]) -> Result<Vec<Yaml>, YamlError> {
    if bytes.len() > MAX_INPUT_BYTES {
        return Err(YamlError::TooLarge);
    }
    let text = decode_text(bytes);
    // The parser takes a NUL for the end of the input.
    if text.contains('\0') || (text.contains(char::REPLACEMENT_CHARACTER) && str::from_utf8(bytes).is_err()) {
        return Err(YamlError::NotText);
    }
    if text.bytes().filter(|byte| MARKS.contains(byte)).nth(MAX_MARKS).is_some() {
        return Err(YamlError::TooDense);
    }
    let text = json_as_yaml(&text).map_or_else(|| as_kubectl_sees_it(text), Ok)?;
    let mut parser = Parser::new_from_str(&text);
    let mut tree = TreeBuilder::default();
    loop {
        let (event, at) = parser
            .next_token()
            .map_err(|error| YamlError::At { line: error.marker().line(), problem: error.info().to_owned() })?;
        if event == Event::StreamEnd {
            return Ok(tree.documents);
        }
        tree.take(event).map_err(|problem| YamlError::At { line: at.line(), problem: problem.to_owned() })?;
    }
}

/// The parser follows YAML 1.2, and so differs from kubectl in two ways that would change a string unnoticed.
fn as_kubectl_sees_it(text: String) -> Result<String, YamlError> {
    if let Some(before) = text.lines().position(|line| line.contains(['\u{85}', '\u{2028}', '\u{2029}'])) {
        let problem = "YAML's versions disagree on a Unicode line separator; write it in double quotes, as \\u2028";
        return Err(YamlError::At { line: before + 1, problem: problem.to_owned() });
    }
    // A block string that ends with the input would get a newline too many.
    let end = if text.ends_with('\n') { "---\n" } else { "\n---\n" };
    Ok(text + end)
}

/// YAML has neither JSON's surrogate pairs nor its documents with nothing between them.
fn json_as_yaml(text: &str) -> Option<String> {
    let values = serde_json::Deserializer::from_str(text).into_iter::<serde_json::Value>();
    values.map(|value| Some(format!("---\n{}\n", value.ok()?))).collect()
}

/// A finished value, and what a copy of it costs.
#[derive(Clone)]
struct Subtree {
    value: Yaml,
    bytes: usize,
    depth: usize,
}

struct OpenCollection {
    is_map: bool,
    anchor: usize,
    /// For a map, keys and values in turn.
    children: Vec<Yaml>,
    bytes: usize,
    depth: usize,
}

#[derive(Default)]
struct TreeBuilder {
    documents: Vec<Yaml>,
    open: Vec<OpenCollection>,
    anchors: HashMap<usize, Subtree>,
    spent: usize,
}

const TOO_DEEP: &str = "values are nested more than 64 deep";

impl TreeBuilder {
    fn take(&mut self, event: Event) -> Result<(), &'static str> {
        match event {
            Event::Scalar(text, style, anchor, tag) => {
                let bytes = NODE_BYTES + text.len();
                self.spend(bytes)?;
                let is_key = self.open.last().is_some_and(|open| open.is_map && open.children.len() % 2 == 0);
                let value = match style {
                    TScalarStyle::Plain if is_key && text == "<<" => Yaml::Bare(text),
                    _ => scalar(text, style, tag.as_ref())?,
                };
                self.place(Subtree { value, bytes, depth: 0 }, anchor)
            }
            Event::Alias(anchor) => {
                let bytes = self.anchors.get(&anchor).ok_or("an alias lies inside what it stands for")?.bytes;
                self.spend(bytes)?;
                self.place(self.anchors[&anchor].clone(), 0)
            }
            Event::SequenceStart(anchor, _) => self.begin(false, anchor),
            Event::MappingStart(anchor, _) => self.begin(true, anchor),
            Event::SequenceEnd | Event::MappingEnd => {
                let open = self.open.pop().ok_or("a list or a map ends that has not begun")?;
                let value = if open.is_map { map(open.children)? } else { Yaml::List(open.children) };
                self.place(Subtree { value, bytes: open.bytes, depth: open.depth }, open.anchor)
            }
            _ => Ok(()),
        }
    }

    fn spend(&mut self, bytes: usize) -> Result<(), &'static str> {
        self.spent += bytes;
        if self.spent > MAX_TREE_BYTES {
            return Err("there are more than a million values, or 64 MiB, once aliases are spelt out");
        }
        Ok(())
    }

    fn begin(&mut self, is_map: bool, anchor: usize) -> Result<(), &'static str> {
        if self.open.len() == MAX_DEPTH {
            return Err(TOO_DEEP);
        }
        self.open.push(OpenCollection { is_map, anchor, children: Vec::new(), bytes: NODE_BYTES, depth: 1 });
        self.spend(NODE_BYTES)
    }

    fn place(&mut self, subtree: Subtree, anchor: usize) -> Result<(), &'static str> {
        if self.open.len() + subtree.depth > MAX_DEPTH {
            return Err(TOO_DEEP);
        }
        if anchor != 0 {
            self.spend(subtree.bytes)?;
            self.anchors.insert(anchor, subtree.clone());
        }
        match self.open.last_mut() {
            Some(parent) => {
                parent.bytes += subtree.bytes;
                parent.depth = parent.depth.max(subtree.depth + 1);
                parent.children.push(subtree.value);
            }
            None if subtree.value.is_null() => {}
            None => self.documents.push(subtree.value),
        }
        Ok(())
    }
}

fn scalar(text: String, style: TScalarStyle, tag: Option<&Tag>) -> Result<Yaml, &'static str> {
    match tag.map(|tag| tag.suffix.rsplit(':').next().unwrap_or_default()) {
        None if style == TScalarStyle::Plain && may_be_typed(&text) => Ok(Yaml::Bare(text)),
        None | Some("str") => Ok(Yaml::Text(text)),
        Some("int" | "float" | "bool" | "null") if may_be_typed(&text) => Ok(Yaml::Bare(text)),
        Some("binary") => Ok(Yaml::Binary(text)),
        Some(_) => Err("a value has a tag that Kubernetes does not know; quote what begins with '!'"),
    }
}

/// The last of equal keys wins, as it does for kubectl and Helm. Keys that are merged in with `<<` yield to the others.
fn map(children: Vec<Yaml>) -> Result<Yaml, &'static str> {
    let mut entries: Vec<(Yaml, Yaml)> = Vec::new();
    let mut places = HashMap::new();
    let mut add = |key: Yaml, value, replaces| match places.entry(key.text().to_owned()) {
        Entry::Vacant(place) => {
            place.insert(entries.len());
            entries.push((key, value));
        }
        Entry::Occupied(place) if replaces => entries[*place.get()].1 = value,
        Entry::Occupied(_) => {}
    };
    let mut children = children.into_iter();
    while let (Some(key), Some(value)) = (children.next(), children.next()) {
        match &key {
            Yaml::Bare(text) if text == "<<" => {
                for source in if let Yaml::List(sources) = value { sources } else { vec![value] } {
                    let Yaml::Map(merged) = source else { return Err("'<<' merges something that is not a map") };
                    merged.into_iter().for_each(|(key, value)| add(key, value, false));
                }
            }
            Yaml::Text(text) | Yaml::Bare(text) if super::write::quoted(text).len() > MAX_KEY_BYTES => {
                return Err("a key is longer than 1,000 bytes");
            }
            Yaml::Text(_) | Yaml::Bare(_) if !key.is_null() => add(key, value, true),
            _ => return Err("a key is null, a list or a map; if this is a template, render it first"),
        }
    }
    Ok(Yaml::Map(entries))
}
