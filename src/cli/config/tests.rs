use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

const SIX: &str = "disks = ['1', '2', '3', '4', '5', '6']\n";

const FULL: &str = r#"# Café
disks = ["/mnt/a b,c/pool/", "rel/./pool", "/mnt/ü"]
on_event = "logger hello"
memory = "1.5 GiB"
[code]
k = 2
mode = "MSR"
[repair]
auto = false
max_rate = "100 MiB/s"
[scrub]
every = "2 weeks"
"#;

fn read(bytes: impl AsRef<[u8]>) -> Result<Config> {
    Config::parse(bytes.as_ref(), Path::new("/etc/pool.toml"))
}

fn refusal(bytes: impl AsRef<[u8]>) -> String {
    read(bytes).err().expect("the config should be refused").0
}

#[test]
fn a_config_reads_the_same_however_it_was_saved() {
    let marked = format!("\u{feff}{FULL}");
    let (before, after) = FULL.split_once('é').unwrap();
    let forms: [Vec<u8>; 10] = [
        FULL.into(),
        marked.clone().into(),
        FULL.replace('\n', "\r\n").into(),
        FULL.replace('\n', "\r").into(),
        format!("{FULL}\x1a").into(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        FULL.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect(),
        [before.as_bytes(), b"\xe9", after.as_bytes()].concat(),
    ];
    for form in forms {
        let config = read(form).unwrap();
        let disks: Vec<_> = config.layout.disks.iter().map(escape).collect();
        assert_eq!(disks, ["/mnt/a b,c/pool", "/etc/rel/pool", "/mnt/ü"]);
        assert_eq!(config.code(None).unwrap(), Params::new(3, 2, 2, 2).unwrap());
        assert_eq!(config.on_event.as_deref(), Some("logger hello"));
        assert_eq!(config.memory, Memory(3 << 29));
        assert!(!config.policy.auto_repair);
        assert_eq!(config.policy.max_rate, Some(100 << 20));
        assert_eq!(config.policy.scrub_every, Some(Duration::from_secs(14 * 86_400)));
    }
}

#[test]
fn a_tilde_is_the_home_directory() {
    let home = std::env::home_dir().unwrap();
    let disks = read("disks = ['~/a', '~//b/']").unwrap().layout.disks;
    assert_eq!(disks, [home.join("a"), home.join("b")]);
}

#[test]
fn a_code_page_is_never_guessed_in_a_path() {
    let message = refusal(b"\ndisks = ['/a', '/caf\xe9']");
    assert!(message.contains("line 2") && message.contains("save the file as UTF-8"), "{message}");
}

#[test]
fn rates_and_intervals_take_the_usual_spellings() {
    for (text, rate) in [
        ("100M", 100 << 20),
        ("100 MiB/s", 100 << 20),
        ("100\u{a0}mib / s", 100 << 20),
        ("100 MB/s", 100_000_000),
        ("100mb", 100_000_000),
        ("1.5G", 3 << 29),
        ("4096", 4096),
    ] {
        assert_eq!(units::rate(text), Ok(Some(rate)), "{text}");
    }
    assert_eq!(units::rate("Unlimited"), Ok(None));
    for text in ["", "M", "100", "0M", "-1M", "1,5G", "100 Mb/s", "100 Mbit/s", "1 MiB/h", "1é"] {
        assert!(units::rate(text).is_err(), "{text}");
    }
    for (text, hours) in [("30 days", 720), ("monthly", 720), ("Week", 168), ("1.5d", 36)] {
        assert_eq!(units::interval(text), Ok(Some(Duration::from_secs(hours * 3600))), "{text}");
    }
    assert_eq!(units::interval("Never"), Ok(None));
    for text in ["", "30", "1m", "0 days", "99999999999999999999 years", "soon"] {
        assert!(units::interval(text).is_err(), "{text}");
    }
}

#[test]
fn memory_takes_the_usual_spellings_and_has_a_default() {
    let memory = |value: &str| read(format!("{SIX}memory = {value}")).unwrap().memory.0;
    for value in ["'256 MiB'", "'256M'", "'256Mi'", "'0.25 gib'", "268435456"] {
        assert_eq!(memory(value), 256 << 20, "{value}");
    }
    assert_eq!(memory("'2 GB'"), 2_000_000_000);
    assert_eq!(read(SIX).unwrap().memory, Memory::for_this_machine());
}

#[test]
fn each_mistake_is_given_its_line_and_its_fix() {
    for (rest, line, fix) in [
        ("on-event = 'x'", 2, "did you mean `on_event`?"),
        ("[cod]\nk = 4", 2, "did you mean `code`?"),
        ("[repair]\nmaxrate = '1M'", 3, "did you mean `max_rate`?"),
        ("[repair]\non_event = 'x'", 3, "belongs at the top"),
        ("memory = '255 MiB'", 2, "the least is \"256 MiB\""),
        ("memory = '256 MB'", 2, "which is 269 MB"),
        ("memory = 512", 2, "add a unit"),
        ("memory = '512 TiB'", 2, "check the unit"),
        ("memory = '2 Gb'", 2, "reads as bits"),
        ("memory = '1,5 GiB'", 2, "write a size"),
        ("memory = '25%'", 2, "write a size"),
        ("memory = -1", 2, "write a size"),
        ("[scrub]\nmemory = '1G'", 3, "belongs at the top"),
        ("k = 4", 2, "belongs under [code]"),
        ("[code]\nparity = 2", 3, "the keys here are n, k, d, mode"),
        ("code = 4", 2, "write [code]"),
        ("[code]\nk = -1", 3, "whole number"),
        ("[code]\nk = 9", 3, "set k between 1 and 5"),
        ("[code]\nk = 4\nd = 3", 4, "set d between 4 and 5"),
        ("[code]\nk = 4\n\nmode = 5", 5, "set mode between 1 and 4"),
        ("[code]\nmode = 'fast'", 3, "\"mbr\" or \"msr\""),
        ("[code]\nmode = msr", 3, "text goes in quotes"),
        ("[code]\nmode = “msr”", 3, "straight quotes"),
        ("[repair]\nauto = 'maybe'", 3, "true or false"),
        ("[scrub]\nevery = 30", 3, "\"30 days\""),
    ] {
        let message = refusal(format!("{SIX}{rest}"));
        assert!(message.starts_with(&format!("/etc/pool.toml, line {line}: ")), "{message}");
        assert!(message.contains(fix), "{message}");
    }
}

#[test]
fn disks_that_cannot_be_meant_are_refused() {
    for (list, cause) in [
        ("[]", "no disks"),
        ("'/a'", "write a list"),
        ("['/a', '/b', '/a/']", "/a is listed twice"),
        ("['/a/b', '/a']", "/a/b is inside /a"),
        ("['/a', '']", "write a path"),
        ("['/a', ' /b']", "space"),
        ("['/a', '$HOME/b']", "not expanded"),
        ("['/mnt/disk*']", "not expanded"),
        ("['/a', \"/b\\u0000\"]", "NUL"),
    ] {
        let message = refusal(format!("disks = {list}"));
        assert!(message.contains(cause), "{message}");
    }
}

#[test]
fn limits_are_named() {
    let disks =
        |count| format!("disks = {:?}\n", Vec::from_iter((0..count).map(|i| format!("{i}"))));
    assert!(refusal(disks(256)).contains("the limit is 255"));
    assert!(refusal(format!("{SIX}#{}", "x".repeat(MAX_BYTES))).contains("limit of 1 MiB"));
    let message = refusal(disks(14) + "[code]\nn = 14\nk = 10\nd = 13\nmode = 'msr'");
    assert!(message.contains("line 6") && message.contains("that fits is 4"), "{message}");
    assert!(refusal(format!("disks = {}", "[".repeat(100_000))).contains("not valid TOML"));
}

#[test]
fn keys_that_only_an_existing_pool_explains_are_left_for_it_to_judge() {
    let config = read(format!("{SIX}[code]\nmode = 5")).unwrap();
    assert!(config.code(None).unwrap_err().0.contains("line 3"));
    assert_eq!(config.code(Params::new(6, 5, 5, 1).ok()).unwrap().mode(), 5);
}

#[test]
fn the_note_gives_back_the_id_and_a_spoilt_one_still_guards() {
    let dir = tempfile::tempdir().unwrap();
    let config = dir.path().join("a.toml");
    let note = Note::beside(&config).unwrap();
    assert_eq!((&note.path, &note.pool), (&dir.path().join("a.toml.pool"), &None));
    note.write("00ff").unwrap();
    assert_eq!(Note::beside(&config).unwrap().pool.as_deref(), Some("00ff"));
    std::fs::write(&note.path, "").unwrap();
    assert!(Note::beside(&config).is_err());
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn a_mangled_config_is_read_or_refused_in_plain_text(
        edits in prop::collection::vec((0..FULL.len(), any::<u8>()), 1..6)
    ) {
        let mut bytes = FULL.as_bytes().to_vec();
        for (at, byte) in edits {
            bytes[at] = byte;
        }
        if let Err(Failure(message)) = read(bytes) {
            prop_assert!(message.contains(", line "));
            prop_assert!(!message.contains(|c: char| c.is_control() && c != '\n'));
        }
    }
}

#[test]
fn what_was_pasted_from_a_web_page_is_pointed_out() {
    assert!(refusal(format!("```toml\n{SIX}```")).contains("backticks"));
    let pasted = read(format!("{SIX}on_event = 'logger\u{a0}hello'")).unwrap();
    assert!(pasted.hook_warning().unwrap().contains("line 2: on_event has a non-breaking"));
    assert_eq!(read(FULL).unwrap().hook_warning(), None);
}
