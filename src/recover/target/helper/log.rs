//! Reads from the helper's log what went wrong. `INFO` only counts the errors.

use crate::protocol::printable;

/// Commands that tell a replica who owns a slot. They change no data, and name nodes that the helper does not know.
const TOPOLOGY_COMMANDS: [&str; 2] = ["cluster|setslot", "cluster|failover"];
const SHOWN_LINES: usize = 4;

/// A command of the stream to which the helper answered with an error.
#[derive(Debug, PartialEq, Eq)]
pub struct FailedCommand {
    name: String,
    error: String,
}

impl FailedCommand {
    pub fn all_in(log: &[u8]) -> Vec<Self> {
        String::from_utf8_lossy(log).lines().filter_map(Self::parse).collect()
    }

    fn parse(line: &str) -> Option<Self> {
        let (_, rest) = line.split_once("is sending an error to its ")?.1.split_once(": '")?;
        let (error, name) = rest.rsplit_once("' after processing the command '").unwrap_or((rest, ""));
        // The arguments are the application's data.
        let error = error.split(", with args beginning").next().unwrap_or_default().trim_start_matches('-');
        Some(Self { name: name.split('\'').next().unwrap_or_default().into(), error: printable(error.as_bytes()) })
    }

    pub fn is_harmless(&self) -> bool {
        TOPOLOGY_COMMANDS.contains(&self.name.as_str())
    }

    /// The error, and what to do about it.
    pub fn explain(&self) -> String {
        let advice = match &self.error {
            error if error.contains("DB index is out of range") => {
                ". It has too few databases; give --server-arg '--databases N' the master's number"
            }
            error if error.contains("unknown command") => {
                ". It lacks a module or a renamed command, or is too old; use the master's version, and give \
                 --server-arg '--loadmodule PATH' or '--rename-command NAME NEW'"
            }
            error if error.contains("cluster support disabled") => ". It is not in cluster mode, and the master was",
            _ => "",
        };
        match self.name.as_str() {
            "" | "<unknown>" => format!("it answered \"{}\"{advice}", self.error),
            name => {
                format!("it answered {} with \"{}\"{advice}", printable(name.to_uppercase().as_bytes()), self.error)
            }
        }
    }
}

/// The lines that best say why a server has stopped.
pub fn trouble(log: &[u8]) -> String {
    let log = String::from_utf8_lossy(log);
    // A crash report is long, and its cause comes first.
    let before_report = log.split("BUG REPORT START").next().unwrap_or_default();
    if log.contains("Out Of Memory") {
        return "it had too little memory; run this where there is more".to_owned();
    }
    let is_noise =
        |line: &&str| ["WARNING", "oO0OoO0", "Server initialized", "==="].iter().any(|text| line.contains(text));
    // Warnings bear a #, and what comes before the log is set up bears no mark at all.
    let warnings =
        before_report.lines().filter(|line| !is_noise(line)).filter_map(|line| match line.split_once(" # ") {
            Some((_, warning)) => Some(warning),
            None => Some(line.trim()).filter(|line| !line.is_empty() && !line.contains(" * ")),
        });
    let lines = Vec::from_iter(warnings.map(|line| printable(line.as_bytes())));
    match &lines[lines.len().saturating_sub(SHOWN_LINES)..] {
        [] => "its log has no warning".to_owned(),
        last => format!("its log says \"{}\"", last.join(" / ")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failed_command_is_named_without_its_arguments() {
        let log = b"7:S 1 Jan # == CRITICAL == This replica is sending an error to its master: 'unknown command 'X', \
                    with args beginning with: 'secret' ' after processing the command '<unknown>'\n7:S 1 Jan * other\n\
                    7:S # == CRITICAL == This replica is sending an error to its primary: 'Unknown node' after \
                    processing the command 'cluster|setslot'\n";
        let [unknown, setslot] = &FailedCommand::all_in(log)[..] else { panic!("not two") };
        assert!(unknown.explain().starts_with("it answered \"unknown command 'X'\". It lacks a module"));
        assert!(!unknown.is_harmless() && setslot.is_harmless());
    }
}
