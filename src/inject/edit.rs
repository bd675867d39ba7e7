//! Changes to an object that can be taken back. Each is recorded in an annotation of the object itself.
//!
//! Invariant: `undo` after any edits gives the object as it was. It finds items by name or by content, since a cluster
//! fills in defaults and others may have added items since. Later versions must go on reading this record.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::error::Unsuitable;
use super::yaml::{self, Yaml};

const RECORD: &str = "psync-proxy/injected";

/// One recorded edit. A path has keys, and for lists names or positions, with `/` between them. `was` is the old value
/// as YAML, or absent if the key was.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum EditStep {
    /// A list or a map was made to hold something.
    Made {
        at: String,
        was: Option<String>,
    },
    Set {
        at: String,
        was: Option<String>,
    },
    Added {
        to: String,
        item: Value,
    },
}

pub struct Editor<'a> {
    object: &'a mut Yaml,
    steps: Vec<EditStep>,
}

impl<'a> Editor<'a> {
    pub fn new(object: &'a mut Yaml) -> Self {
        Self { object, steps: Vec::new() }
    }

    pub fn set(&mut self, at: &str, value: Yaml) -> Result<(), Unsuitable> {
        let was = self.replace(at, value)?;
        self.steps.push(EditStep::Set { at: at.to_owned(), was });
        Ok(())
    }

    pub fn add(&mut self, to: &str, item: Yaml) -> Result<(), Unsuitable> {
        self.provide(to, Yaml::List(Vec::new()))?;
        let Some(Yaml::List(items)) = find(self.object, to) else { return Err(Unsuitable::Malformed(to.to_owned())) };
        self.steps.push(EditStep::Added { to: to.to_owned(), item: identity(&item) });
        items.push(item);
        Ok(())
    }

    /// Writes the record.
    pub fn finish(mut self) -> Result<(), Unsuitable> {
        const AT: &str = "metadata/annotations";
        self.provide(AT, Yaml::map([]))?;
        let Some(annotations @ Yaml::Map(_)) = find(self.object, AT) else {
            return Err(Unsuitable::Malformed(AT.into()));
        };
        annotations.put(RECORD, Some(serde_json::to_string(&self.steps).expect("steps are plain data").into()));
        Ok(())
    }

    fn provide(&mut self, at: &str, empty: Yaml) -> Result<(), Unsuitable> {
        if find(self.object, at).is_none_or(|found| found.is_null()) {
            let was = self.replace(at, empty)?;
            self.steps.push(EditStep::Made { at: at.to_owned(), was });
        }
        Ok(())
    }

    fn replace(&mut self, at: &str, value: Yaml) -> Result<Option<String>, Unsuitable> {
        let (parent, key) = at.rsplit_once('/').ok_or_else(|| Unsuitable::Malformed(at.to_owned()))?;
        self.provide(parent, Yaml::map([]))?;
        let Some(map @ Yaml::Map(_)) = find(self.object, parent) else {
            return Err(Unsuitable::Malformed(parent.into()));
        };
        let was = map.get(key).map(|old| yaml::write(&[Yaml::List(vec![old.clone()])]));
        map.put(key, Some(value));
        Ok(was)
    }
}

/// Takes back every recorded edit, and tells whether there were any.
pub fn undo(object: &mut Yaml) -> Result<bool, Unsuitable> {
    let Some(record) = object["metadata"]["annotations"].get(RECORD) else { return Ok(false) };
    let steps: Vec<EditStep> = serde_json::from_str(record.text()).map_err(|_| Unsuitable::Record(RECORD))?;
    if let Some(annotations) = find(object, "metadata/annotations") {
        annotations.put(RECORD, None);
    }
    for step in steps.iter().rev() {
        match step {
            EditStep::Added { to, item } => {
                if let Some(Yaml::List(items)) = find(object, to)
                    && let Some(at) = items.iter().rposition(|found| identity(found) == *item)
                {
                    items.remove(at);
                }
            }
            EditStep::Made { at, .. } if !find(object, at).is_some_and(|made| is_empty(made)) => {}
            EditStep::Made { at, was } | EditStep::Set { at, was } => {
                let was = was.as_deref().map(|text| old_value(text).ok_or(Unsuitable::Record(RECORD))).transpose()?;
                let (parent, key) = at.rsplit_once('/').ok_or(Unsuitable::Record(RECORD))?;
                if let Some(parent) = find(object, parent) {
                    parent.put(key, was);
                }
            }
        }
    }
    Ok(true)
}

fn old_value(text: &str) -> Option<Yaml> {
    let value = yaml::read(text.as_bytes()).ok()?.first()?.items().first()?.clone();
    matches!(value, Yaml::Text(_) | Yaml::Bare(_)).then_some(value)
}

fn is_empty(value: &Yaml) -> bool {
    value.items().is_empty() && value.entries().next().is_none()
}

fn find<'a>(object: &'a mut Yaml, path: &str) -> Option<&'a mut Yaml> {
    path.split('/').try_fold(object, |parent, part| match parent {
        Yaml::List(items) => {
            let at = items.iter().rposition(|item| item["name"].text() == part).or(part.parse().ok())?;
            items.get_mut(at)
        }
        _ => parent.get_mut(part),
    })
}

/// An item's name, or else its content with no regard to quotes and the order of keys.
fn identity(item: &Yaml) -> Value {
    match item {
        Yaml::Map(_) if item.get("name").is_some() => item["name"].text().into(),
        Yaml::Map(_) => item.entries().map(|(key, value)| (key, identity(value))).collect(),
        Yaml::List(items) => items.iter().map(identity).collect(),
        _ => item.text().into(),
    }
}
