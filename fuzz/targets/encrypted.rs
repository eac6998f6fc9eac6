#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| cascadefs::fuzz::Target::Encrypted.run(input));
