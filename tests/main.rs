//! End-to-end tests: the real binary between real servers. `docs/testing.md` says how to run them.

mod harness;

mod harness_checks;
