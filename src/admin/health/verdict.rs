//! One problem, with its cause and the next step.

use std::fmt::Display;

use serde::{Deserialize, Serialize};

/// The texts are whole sentences, in which commands and settings stand between backticks. They may quote a peer.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(default)]
pub struct Finding {
    /// A name that scripts can rely on.
    pub code: String,
    pub severity: Severity,
    pub subject: Subject,
    pub summary: String,
    pub cause: String,
    pub next_step: String,
}

/// The gravest first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    /// Replication has stopped, or data is at risk.
    Critical,
    #[default]
    Warning,
    /// Work is under way that ends by itself.
    Pending,
    /// It is worth knowing, and nothing is wrong.
    Note,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Subject {
    Master,
    /// In node mode, the local server.
    Redis,
    Guard,
    Storage,
    Snapshot,
    Replicas,
    Archive,
    /// Also any that only a later release knows.
    #[default]
    #[serde(other)]
    Proxy,
}

impl Severity {
    pub fn label(self) -> &'static str {
        match self {
            Self::Critical => "critical",
            Self::Warning => "warning",
            Self::Pending => "pending",
            Self::Note => "note",
        }
    }
}

impl Finding {
    pub fn new(severity: Severity, subject: Subject, code: &str, summary: impl Display) -> Self {
        Self { code: code.into(), severity, subject, summary: summary.to_string(), ..Self::default() }
    }

    /// `cause` may be an error's text, which is made a sentence.
    pub fn because(self, cause: impl Display) -> Self {
        Self { cause: sentence(&cause.to_string()), ..self }
    }

    pub fn next(self, step: impl Display) -> Self {
        Self { next_step: sentence(&step.to_string()), ..self }
    }
}

/// A first word that is a name, a path or a setting keeps its case.
fn sentence(text: &str) -> String {
    let mut sentence = text.to_owned();
    let first_word = text.split([' ', ',']).next().unwrap_or_default();
    if first_word.bytes().all(|byte| byte.is_ascii_lowercase())
        && let Some(initial) = sentence.get_mut(..1)
    {
        initial.make_ascii_uppercase();
    }
    if !sentence.ends_with(['.', '?']) {
        sentence.push('.');
    }
    sentence
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_errors_text_becomes_a_sentence_and_names_keep_their_case() {
        let texts = ["cannot connect", "storage.dir is gone.", "é", "db:6379 is down"].map(sentence);
        assert_eq!(texts, ["Cannot connect.", "storage.dir is gone.", "é.", "db:6379 is down."]);
    }
}
