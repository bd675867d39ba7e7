//! `inject`: reads the manifests, and says on standard error what became of them.

use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::path::{Path, PathBuf};

use crate::inject::yaml::{self, MAX_INPUT_BYTES, YamlError};
use crate::inject::{self, InjectError, InjectOptions};
use crate::terminal::{note, printable};

pub const EXAMPLES: &str = "\
Examples:
  kubectl get statefulset,service,networkpolicy,configmap -o yaml | psync-proxy inject | kubectl apply -f -
  helm upgrade cache bitnami/redis --post-renderer psync-proxy-inject --post-renderer-args --advertise
  psync-proxy inject --remove redis.yaml

It needs no cluster, and writes nothing to standard output if it fails.";

#[derive(Debug, clap::Args)]
pub struct InjectCommand {
    /// Manifests in YAML or JSON, of at most 16 MiB together [default: standard input]
    #[arg(value_name = "FILE")]
    files: Vec<PathBuf>,

    #[command(flatten)]
    options: InjectOptions,
}

#[derive(Debug, thiserror::Error)]
pub enum InjectFailure {
    #[error("inject needs manifests: name files, or pipe them in")]
    Terminal,
    #[error("cannot read {0}: {1}")]
    Read(String, io::Error),
    #[error("cannot read {0}: {1}")]
    Parse(String, YamlError),
    #[error("{}", printable(&.0.to_string()))]
    Refused(#[from] InjectError),
}

/// Returns the new manifests.
pub fn run(InjectCommand { files, options }: &InjectCommand) -> Result<String, InjectFailure> {
    let standard_input = [PathBuf::from("-")];
    if files.is_empty() && io::stdin().is_terminal() {
        return Err(InjectFailure::Terminal);
    }
    let mut documents = Vec::new();
    let mut room = MAX_INPUT_BYTES;
    for path in if files.is_empty() { &standard_input[..] } else { files } {
        let name = || if *path == standard_input[0] { "standard input".to_owned() } else { path.display().to_string() };
        let bytes = read(path, room + 1).map_err(|error| InjectFailure::Read(name(), error))?;
        room = room.checked_sub(bytes.len()).ok_or_else(|| InjectFailure::Parse(name(), YamlError::TooLarge))?;
        documents.extend(yaml::read(&bytes).map_err(|error| InjectFailure::Parse(name(), error))?);
    }
    inject::run(&mut documents, options)?.iter().for_each(|line| note(printable(line)));
    Ok(yaml::write(&documents))
}

fn read(path: &Path, limit: usize) -> io::Result<Vec<u8>> {
    let source: Box<dyn Read> =
        if path == Path::new("-") { Box::new(io::stdin()) } else { Box::new(File::open(path)?) };
    let mut bytes = Vec::new();
    source.take(limit as u64).read_to_end(&mut bytes)?;
    Ok(bytes)
}
