#![no_main]

use kantorovich::tests::fuzzed;

libfuzzer_sys::fuzz_target!(|input: fuzzed::RepackInput| fuzzed::repack(input));
