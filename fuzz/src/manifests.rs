//! What `inject` reads: any input is refused, or keeps its meaning through writing, injection and removal.

use std::sync::LazyLock;

use clap::Parser;

use crate::inject::yaml::{Yaml, read, write};
use crate::inject::{InjectOptions, run};

#[derive(Parser)]
struct Flags {
    #[command(flatten)]
    options: InjectOptions,
}

static FLAGS: LazyLock<[InjectOptions; 3]> = LazyLock::new(|| {
    ["--remove", "--archive=s3://bucket", "--advertise"].map(|flag| Flags::parse_from(["inject", flag]).options)
});

pub fn check(input: &[u8]) {
    let Ok(mut documents) = read(input) else { return };
    assert_eq!(reread(&documents), documents);
    let [remove, ways @ ..] = &*FLAGS;
    if run(&mut documents, remove).is_err() {
        return;
    }
    for options in ways {
        let mut injected = documents.clone();
        if run(&mut injected, options).is_ok() {
            run(&mut injected, remove).unwrap();
            assert_eq!(injected, documents);
        }
    }
}

fn reread(documents: &[Yaml]) -> Vec<Yaml> {
    read(write(documents).as_bytes()).unwrap()
}
