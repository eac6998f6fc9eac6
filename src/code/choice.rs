//! The operator's choice of code, in which any parameter may be left out.

use std::fmt;

use serde::de::{self, Unexpected, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::params::check_order;
use super::{Error, Params};

const DEFAULT_MAX_SHARDS: usize = 10;
const DEFAULT_MAX_DATA_CELLS: usize = 2048;

/// The config's `[code]` table.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Choice {
    pub n: Option<usize>,
    pub k: Option<usize>,
    pub d: Option<usize>,
    pub mode: Option<Mode>,
    /// The fewest shards that a pack may have. A daemon of an earlier version refuses the key.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub min_n: Option<usize>,
}

/// A mode, written as a number, `"mbr"` or `"msr"`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mode {
    Number(usize),
    /// Minimum bandwidth: mode 1.
    Mbr,
    /// Minimum storage: mode k.
    Msr,
}

impl From<Params> for Choice {
    fn from(code: Params) -> Choice {
        let (n, k, d) = (Some(code.n()), Some(code.k()), Some(code.d()));
        Choice { n, k, d, mode: Some(Mode::Number(code.mode())), min_n: None }
    }
}

impl Choice {
    /// The code for a pool of `disks` disks. An omitted key takes its `recorded` value, and its
    /// default in a new pool.
    pub(crate) fn resolve(&self, disks: usize, recorded: Option<Params>) -> Result<Params, Error> {
        self.fill_in(disks, recorded).map_err(|error| match error.key() {
            Some(key) if !self.sets(key) => {
                let source = if recorded.is_some() {
                    "keeps the pool's recorded value"
                } else {
                    "has its default"
                };
                Error::at(key, format!("{error} ({key} is not set under [code], so it {source})"))
            }
            _ => error,
        })
    }

    fn sets(&self, key: &str) -> bool {
        match key {
            "n" => self.n.is_some(),
            "k" => self.k.is_some(),
            "d" => self.d.is_some(),
            "min_n" => self.min_n.is_some(),
            _ => self.mode.is_some(),
        }
    }

    fn fill_in(&self, disks: usize, recorded: Option<Params>) -> Result<Params, Error> {
        if disks < 2 {
            return Err(Error::new(format!(
                "a pool needs at least 2 disks and has {disks}; list more under `disks`"
            )));
        }
        let n = self.n.or(recorded.map(|code| code.n())).unwrap_or(disks.min(DEFAULT_MAX_SHARDS));
        if n > disks {
            let fix = format!("list more disks, or set n to at most {disks}");
            return Err(Error::at(
                "n",
                format!("n = {n} shards need {n} disks, and there are {disks}; {fix}"),
            ));
        }
        let k = self.k.or(recorded.map(|code| code.k())).unwrap_or(n.saturating_sub(if n <= 3 {
            1
        } else {
            2
        }));
        let d = self.d.or(recorded.map(|code| code.d())).unwrap_or(n.saturating_sub(1));
        check_order(n, k, d, 1)?;
        let mode = match (self.mode, recorded) {
            (Some(Mode::Number(mode)), _) => mode,
            (Some(Mode::Mbr), _) => 1,
            (Some(Mode::Msr), _) => k,
            (None, Some(code)) => code.mode(),
            (None, None) => Params::modes(n, k, d)
                .rfind(|code| code.data_cells() <= DEFAULT_MAX_DATA_CELLS)
                .map_or(1, |code| code.mode()),
        };
        if let Some(min_n) = self.min_n.filter(|min_n| !(n - k + 1..=n).contains(min_n)) {
            let (losses, least) = (n - k, n - k + 1);
            let why = format!("a pack has at most n = {n} shards, of which it can lose {losses}");
            let fix = format!("set min_n between {least} and {n}");
            return Err(Error::at("min_n", format!("min_n = {min_n} is impossible: {why}; {fix}")));
        }
        Params::new(n, k, d, mode)
    }
}

impl Serialize for Mode {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Number(mode) => mode.serialize(serializer),
            Self::Mbr => serializer.serialize_str("mbr"),
            Self::Msr => serializer.serialize_str("msr"),
        }
    }
}

impl<'de> Deserialize<'de> for Mode {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(ModeVisitor)
    }
}

struct ModeVisitor;

impl Visitor<'_> for ModeVisitor {
    type Value = Mode;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(r#"a mode from 1 to k, "mbr" or "msr""#)
    }

    fn visit_u64<E: de::Error>(self, mode: u64) -> Result<Mode, E> {
        mode.try_into()
            .map(Mode::Number)
            .map_err(|_| E::invalid_value(Unexpected::Unsigned(mode), &self))
    }

    fn visit_i64<E: de::Error>(self, mode: i64) -> Result<Mode, E> {
        mode.try_into()
            .map(Mode::Number)
            .map_err(|_| E::invalid_value(Unexpected::Signed(mode), &self))
    }

    fn visit_str<E: de::Error>(self, name: &str) -> Result<Mode, E> {
        match name {
            "mbr" => Ok(Mode::Mbr),
            "msr" => Ok(Mode::Msr),
            _ => Err(E::invalid_value(Unexpected::Str(name), &self)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn resolve(table: &str, disks: usize, recorded: Option<Params>) -> Result<String, Error> {
        toml::from_str::<Choice>(table)
            .unwrap()
            .resolve(disks, recorded)
            .map(|code| code.to_string())
    }

    #[test]
    fn defaults_follow_the_number_of_disks() {
        for (disks, code) in
            [(2, "2,1,1,1"), (3, "3,2,2,2"), (4, "4,2,3,2"), (6, "6,4,5,4"), (40, "10,8,9,8")]
        {
            assert_eq!(resolve("", disks, None).unwrap(), code);
        }
        assert_eq!(resolve("n = 14\nk = 10", 14, None).unwrap(), "14,10,13,2");
        assert_eq!(resolve("mode = 'mbr'", 6, None).unwrap(), "6,4,5,1");
        assert_eq!(resolve("k = 3\nmode = 'msr'", 6, None).unwrap(), "6,3,5,3");
    }

    #[test]
    fn omitted_keys_keep_their_recorded_values() {
        let recorded = Params::new(6, 4, 5, 3).ok();
        assert_eq!(resolve("", 9, recorded).unwrap(), "6,4,5,3");
        assert_eq!(resolve("n = 7", 9, recorded).unwrap(), "7,4,5,3");
        assert!(resolve("k = 2", 9, recorded).unwrap_err().to_string().contains("recorded"));
    }

    #[test]
    fn errors_blame_the_key_at_fault() {
        for (table, key) in
            [("n = 7", "n"), ("n = 0", "n"), ("k = 6", "k"), ("d = 3", "d"), ("mode = 5", "mode")]
                .into_iter()
                .chain([("min_n = 2", "min_n"), ("min_n = 7", "min_n")])
        {
            assert_eq!(resolve(table, 6, None).unwrap_err().key(), Some(key), "{table}");
        }
        assert_eq!(resolve("", 1, None).unwrap_err().key(), None);
        assert!(toml::from_str::<Choice>("mode = 'fast'").unwrap_err().to_string().contains("msr"));
    }
}
