//! Nothing that a file or a variable holds can panic the loader.

use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

use super::*;
use crate::config::keys::{KEYS, variable};

/// Close enough to numbers, units, addresses and TOML to get past the first check.
const VALUE: &str = r"(rediss?://)?([0-9]{1,21}|[-+. _:@%/,=\[\]{}']|e|ms|s|d|y|GiB|t|::1|inf|\PC){0,8}";

/// Whatever loads must print, and what it prints must load again.
fn check(site: &Site, outcome: Result<Config, ConfigError>) {
    match outcome {
        Ok(config) => {
            let again = site.load(config.normal_form(), &[], &[]).unwrap();
            assert_eq!((again.snapshot, again.guard), (config.snapshot, config.guard));
        }
        Err(error) => assert!(!error.to_string().contains('\n'), "{error}"),
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1000,
        rng_seed: RngSeed::Fixed(6380),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn arbitrary_bytes_never_panic(bytes in prop::collection::vec(any::<u8>(), 0..200)) {
        let site = Site::new();
        check(&site, site.load(bytes, &[], &[]));
    }

    #[test]
    fn a_damaged_file_never_panics(damage in prop::collection::vec(any::<(Index, u8)>(), 1..4)) {
        let mut bytes = Config::default().normal_form().into_bytes();
        for (index, byte) in damage {
            *index.get_mut(&mut bytes) = byte;
        }
        let site = Site::new();
        check(&site, site.load(bytes, &[], &[]));
    }

    #[test]
    fn no_value_of_any_key_panics(key in select(&KEYS[..]), value in VALUE) {
        let site = Site::new();
        check(&site, site.load(format!("{key} = {value}"), &[], &[]));
        check(&site, site.load(format!("{key} = \"{value}\""), &[], &[]));
        check(&site, site.load("", &[(&variable(key)["PSYNC_PROXY_".len()..], &value)], &[]));
    }
}

#[test]
fn deep_nesting_is_an_error_and_not_a_stack_overflow() {
    for opening in ["[", "{a="] {
        assert!(error(&format!("log.level = {}", opening.repeat(100_000))).contains("TOML"));
    }
    assert!(error(&format!("{}a = 1", "a.".repeat(100_000))).contains("proxy.toml"));
}
