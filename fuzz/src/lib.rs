//! Fuzzes the proxy's parsers. Its library offers only `main`, so their modules are compiled into this crate.
//! `docs/internals/testing.md` says how to run it.

// Most of each module is not a parser.
#![allow(dead_code, unused_imports)]

#[path = "../../src/clock.rs"]
mod clock;
#[path = "../../src/config/mod.rs"]
mod config;
#[path = "../../src/inject/mod.rs"]
mod inject;
#[path = "../../src/protocol/mod.rs"]
mod protocol;
#[path = "../../src/store/mod.rs"]
mod store;

#[path = "../../src/archive"]
mod archive {
    pub mod format;
}

#[path = "../../src/recover"]
mod recover {
    pub mod commands {
        pub mod key_positions;
        pub mod parser;
    }
    pub mod time;

    /// The real one would bring the whole proxy with it.
    pub mod error {
        #[derive(Debug, PartialEq)]
        pub enum RecoverError {
            NotCommands(crate::protocol::Offset),
        }
    }
}

pub mod archive_objects;
pub mod data_dir;
pub mod frames;
pub mod manifests;
pub mod text;
pub mod wire;
