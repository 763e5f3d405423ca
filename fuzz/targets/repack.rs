#![no_main]

#[path = "../../rust/tests/common.rs"]
mod common;
#[path = "../../rust/tests/fuzzed.rs"]
mod fuzzed;

libfuzzer_sys::fuzz_target!(|input: fuzzed::RepackInput| fuzzed::repack(input));
