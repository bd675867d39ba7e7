//! A list of command names, each of which may end in `*`.

use crate::config::error::Result;
use crate::config::field::{Field, Form, Key};
use crate::config::normal_form::NormalForm;
use crate::config::values::Values;

pub struct CommandPatterns;

impl Field<Vec<String>> for CommandPatterns {
    fn keys(&self, key: &str) -> Vec<Key> {
        vec![Key::new(key, Form::Words)]
    }

    fn read(&self, values: &Values, key: &str, default: Vec<String>) -> Result<Vec<String>> {
        let pattern = |text: &str| {
            let text = text.trim();
            let start = text.strip_suffix('*').unwrap_or(text);
            if start.bytes().all(|byte| byte.is_ascii_graphic() && !b"*?[]|\"'".contains(&byte)) {
                Ok(text.to_ascii_lowercase())
            } else {
                Err("use a command's name with no subcommand, or its start and a `*`, such as \"my.*\"")
            }
        };
        values.get(key).map_or(Ok(default), |entry| entry.list(pattern))
    }

    fn print(&self, patterns: &Vec<String>, key: &str, out: &mut NormalForm) {
        out.set(key, patterns.clone());
    }
}
