//! The `config` part of the Helm chart's schema, and its list of the keys that roll the pods, follow from the declaration.
//! `UPDATE_SCHEMA=1 cargo test --lib chart_schema` writes them anew.
//!
//! The schema takes whatever the proxy takes. It bounds numbers, but of a text with a unit it checks only the form.

use std::fs;

use serde_json::{Value, json};

use crate::config::field::{Form, Key};
use crate::config::keys::DECLARED;

const PATH: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/deploy/helm/psync-proxy/values.schema.json");
const RESTART_KEYS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/deploy/helm/psync-proxy/files/restart-keys.txt");
const OPENING: &str = "\n    \"config\": {\n";
const CLOSING: &str = "\n    },\n";

/// The chart's template writes these keys and tables from other values, or cannot write them.
const NOT_IN_CONFIG: &[&str] = &[
    "upstream.address",
    "upstream.sentinel.",
    "downstream.listen",
    "downstream.allow_anonymous",
    "downstream.users",
    "storage.dir",
    "admin.",
];

const DECIMAL: &str = r"([0-9_]+\.?[0-9_]*|\.[0-9_]+)";
const TIME_UNITS: &[&str] = &[
    "nanos",
    "n?s(ec)?",
    "[uµ]s(ec)?",
    "millis",
    "ms(ec)?",
    "secs",
    "seconds?",
    "m",
    "mins?",
    "minutes?",
    "h",
    "hrs?",
    "hours?",
    "d",
    "days?",
    "w",
    "wks?",
    "weeks?",
    "months?",
    "y",
    "yrs?",
    "years?",
];

/// JSON Schema has no flag for this. Letters inside a class stay there.
fn any_case(pattern: &str) -> String {
    let mut in_class = false;
    let widen = |c: char| {
        in_class = (in_class || c == '[') && c != ']';
        match c {
            'a'..='z' if in_class => format!("{c}{}", c.to_ascii_uppercase()),
            'a'..='z' => format!("[{c}{}]", c.to_ascii_uppercase()),
            '-' => "[-_ ]".to_owned(),
            _ => c.to_string(),
        }
    };
    pattern.chars().map(widen).collect()
}

fn whole(pattern: &str) -> String {
    format!(r"^\s*({pattern})\s*$")
}

fn words(words: &[&str]) -> Value {
    json!({ "type": "string", "pattern": whole(&any_case(&words.join("|"))) })
}

/// Digits for a number up to `max`: exactly those if they are few, else any that are not longer.
fn digits(min: u64, max: u64) -> String {
    if max <= 64 {
        return Vec::from_iter((min..=max).map(|number| number.to_string())).join("|");
    }
    let first = if min == 0 { "[0-9]" } else { "[1-9]" };
    format!("{first}(_*[0-9]){{0,{}}}", max.ilog10())
}

fn schema(form: &Form) -> Value {
    let text = |pattern: &str| json!({ "type": ["string", "number"], "pattern": whole(pattern) });
    let bounded = |kind: &str, min: Value, max: Value, pattern: &str| json!({ "type": [kind, "string"], "minimum": min, "maximum": max, "pattern": whole(pattern) });
    let size = format!(r"[0-9_]+\s*{}|{DECIMAL}\s*{}", any_case("(b|bytes?)?"), any_case("[kmgt]i?b?"));
    match form {
        Form::Text => text(r"\S.*"),
        Form::Word => text(r"\S+"),
        Form::Host => {
            json!({ "type": "string", "pattern": whole("[-._A-Za-z0-9]+|[0-9a-fA-F]*:[0-9a-fA-F]*:[0-9a-fA-F:.]*") })
        }
        Form::Version => json!({ "type": "string", "pattern": whole(r"[0-9]{1,3}(\.[0-9]{1,3}){2}") }),
        Form::Login => json!({ "type": ["string", "number", "boolean"] }),
        Form::Addresses | Form::Words => json!({ "type": ["array", "string"], "items": { "type": "string" } }),
        Form::Users => unreachable!("the template cannot write a list of tables"),
        Form::Choice(names) => {
            // YAML reads `true` and `1` as what they look like.
            let literals = names.iter().map(|&name| name.parse().unwrap_or(json!(name)));
            json!({ "anyOf": [{ "enum": Vec::from_iter(literals) }, words(names)] })
        }
        Form::Number(range) => {
            let pattern = format!(r"\+?0*({})", digits(*range.start(), *range.end()));
            bounded("integer", json!(range.start()), json!(range.end()), &pattern)
        }
        Form::Share => bounded("number", json!(0), json!(1), r"0+\.?[0-9]*|\.[0-9]+|1\.?0*"),
        Form::Size(range) => bounded("integer", json!(range.start()), json!(range.end()), &size),
        Form::Rate(range) => {
            bounded("integer", json!(range.start()), json!(range.end()), &format!(r"({size})\s*(/s)?"))
        }
        Form::Duration(range) => {
            let mut schema = bounded("number", json!(range.start().as_secs()), json!(range.end().as_secs()), "");
            schema.as_object_mut().unwrap().remove("pattern");
            schema["allOf"] = json!([{ "$ref": "#/properties/config/definitions/duration" }]);
            schema
        }
        Form::Or(form, others) => json!({ "anyOf": [schema(form), words(others)] }),
    }
}

fn keys_in_config() -> impl Iterator<Item = &'static Key> {
    DECLARED.iter().filter(|key| !NOT_IN_CONFIG.iter().any(|name| key.name.starts_with(name)))
}

/// One line for each key, between `OPENING` and `CLOSING`.
fn config_part() -> String {
    let mut tables: Vec<(&str, Vec<String>)> = Vec::new();
    for key in keys_in_config() {
        let (table, name) = key.name.split_once('.').unwrap();
        if tables.last().is_none_or(|(last, _)| *last != table) {
            tables.push((table, Vec::new()));
        }
        tables.last_mut().unwrap().1.push(format!("            \"{name}\": {}", schema(&key.form)));
    }
    let object = |indent: &str, members: &[String]| {
        let head = format!("{indent}\"type\": \"object\",\n{indent}\"additionalProperties\": false,\n");
        format!("{head}{indent}\"properties\": {{\n{}\n{indent}}}", members.join(",\n"))
    };
    let table = |(name, keys): &(&str, Vec<String>)| {
        format!("        \"{name}\": {{\n{}\n        }}", object("          ", keys))
    };
    let duration = whole(&format!(r"{DECIMAL}|({DECIMAL}\s*({})\s*)+", any_case(&TIME_UNITS.join("|"))));
    format!(
        "      \"$comment\": \"Written by: UPDATE_SCHEMA=1 cargo test --lib chart_schema\",\n      \"definitions\": {},\n{}",
        json!({ "duration": { "pattern": duration } }),
        object("      ", &Vec::from_iter(tables.iter().map(table)))
    )
}

#[test]
fn the_charts_schema_is_in_step_with_the_declaration() {
    let found = fs::read_to_string(PATH).unwrap();
    let (before, rest) = found.split_once(OPENING).unwrap();
    let (_, after) = rest.split_once(CLOSING).unwrap();
    let wanted = format!("{before}{OPENING}{}{CLOSING}{after}", config_part());
    serde_json::from_str::<Value>(&wanted).unwrap();
    expect_file(PATH, &wanted);
}

#[test]
fn the_chart_rolls_its_pods_for_the_keys_that_need_a_restart() {
    let lines = keys_in_config().filter(|key| key.needs_restart).map(|key| format!("{}\n", key.name));
    expect_file(RESTART_KEYS, &String::from_iter(lines));
}

fn expect_file(path: &str, wanted: &str) {
    if std::env::var_os("UPDATE_SCHEMA").is_some() {
        return fs::write(path, wanted).unwrap();
    }
    let found = fs::read_to_string(path).unwrap();
    assert!(found == wanted, "{path} is out of date; run UPDATE_SCHEMA=1 cargo test --lib chart_schema");
}
