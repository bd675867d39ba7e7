#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| psync_proxy_fuzz::archive_objects::check(input));
