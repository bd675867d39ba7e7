#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| psync_proxy_fuzz::data_dir::check(input));
