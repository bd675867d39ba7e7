//! The effective settings as TOML: one spelling for each value, and no secrets.

use std::fmt;

use toml::Value;

pub(super) const HIDDEN: &str = "<hidden>";

/// Tables appear in the order in which they are opened.
#[derive(Default)]
pub(super) struct NormalForm {
    tables: Vec<Table>,
}

struct Table {
    name: String,
    is_list_item: bool,
    lines: String,
}

impl NormalForm {
    pub fn open_table(&mut self, name: &str) {
        self.tables.push(Table { name: name.to_owned(), is_list_item: false, lines: String::new() });
    }

    pub fn open_list_item(&mut self, name: &str) {
        self.tables.push(Table { name: name.to_owned(), is_list_item: true, lines: String::new() });
    }

    /// The key's table must be open.
    pub fn set(&mut self, key: &str, value: impl Into<Value>) {
        let (name, leaf) = key.rsplit_once('.').unwrap_or_default();
        if let Some(table) = self.tables.iter_mut().rfind(|table| table.name == name) {
            table.lines += &format!("{leaf} = {}\n", value.into());
        }
    }
}

impl fmt::Display for NormalForm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, Table { name, is_list_item, lines }) in self.tables.iter().enumerate() {
            let gap = if index == 0 { "" } else { "\n" };
            let header = if *is_list_item { format!("[[{name}]]") } else { format!("[{name}]") };
            write!(f, "{gap}{header}\n{lines}")?;
        }
        Ok(())
    }
}
