//! Walks the config's TOML, so that each mistake gets its line, its cause and its fix.

use std::ops::Range;
use std::path::{Path, PathBuf};

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::{Config, Lines, Mistake, units};
use crate::cli::key_source::KeyOrigin;
use crate::code::{Choice, Mode};
use crate::service::{
    DEFAULT_COMPRESSION, Domain, HIGHEST_LEVEL, Layout, MOST_DISKS, Memory, Policy, SpareAfter,
};
use crate::text::escape;

type Result<T> = std::result::Result<T, Mistake>;
type Value<'a> = Spanned<DeValue<'a>>;

/// Every key, after its section. The top level has the empty name.
const KEYS: [(&str, &str); 27] = [
    ("", "disks"),
    ("", "memory"),
    ("", "cache"),
    ("", "compression"),
    ("", "on_event"),
    ("", "log_file"),
    ("", "code"),
    ("", "repair"),
    ("", "scrub"),
    ("", "domains"),
    ("", "snapshots"),
    ("", "encryption"),
    ("code", "n"),
    ("code", "k"),
    ("code", "d"),
    ("code", "mode"),
    ("code", "min_n"),
    ("repair", "auto"),
    ("repair", "max_rate"),
    ("repair", "spare_after"),
    ("scrub", "every"),
    ("snapshots", "hourly"),
    ("snapshots", "daily"),
    ("snapshots", "weekly"),
    ("snapshots", "monthly"),
    ("encryption", "key_file"),
    ("encryption", "key_command"),
];

const MOST_KEPT: usize = 10_000;

const DISKS_FORM: &str = r#"disks = ["/mnt/disk1/pool", "/mnt/disk2/pool", "/mnt/disk3/pool"]"#;

const DOMAIN_FORM: &str = r#"attic = ["/mnt/attic1/pool", "/mnt/attic2/pool"]"#;

pub(super) fn parse(text: &str, path: &Path) -> Result<Config> {
    let mut reader = Reader {
        text,
        in_domains: Vec::new(),
        config: Config {
            path: path.to_owned(),
            layout: Layout { disks: Vec::new(), code: Choice::default() },
            policy: Policy::default(),
            retention: Default::default(),
            memory: Memory::for_this_machine(),
            compression: DEFAULT_COMPRESSION,
            encryption: None,
            on_event: None,
            log_file: None,
            lines: Lines::default(),
        },
    };
    let top = DeTable::parse(text).map_err(|error| reader.syntax_error(&error))?;
    reader.section("", top.get_ref())?;
    if reader.config.layout.disks.is_empty() {
        let line = reader.config.line_of("disks").unwrap_or(1);
        let message = format!("no disks are listed; list a directory on each, as in {DISKS_FORM}");
        return Err(Mistake { line, message });
    }
    let is_unlisted = |(disk, _): &&(PathBuf, _)| !reader.config.layout.disks.contains(disk);
    if let Some((disk, span)) = reader.in_domains.iter().find(is_unlisted) {
        let fix = "spell it the same way in both, or take it out of the domain";
        let message = format!("{} is in a domain but not under `disks`; {fix}", escape(disk));
        return Err(reader.at(span.clone(), message));
    }
    Ok(reader.config)
}

struct Reader<'a> {
    text: &'a str,
    config: Config,
    /// The disks that are in a domain, and where that is said.
    in_domains: Vec<(PathBuf, Range<usize>)>,
}

impl Reader<'_> {
    fn section(&mut self, section: &str, table: &DeTable<'_>) -> Result<()> {
        let mut entries: Vec<_> = table.iter().collect();
        entries.sort_by_key(|(key, _)| key.span().start);
        for (key, value) in entries {
            let Some(&(_, name)) = KEYS.iter().find(|known| **known == (section, key.get_ref()))
            else {
                return Err(self.at(key.span(), unknown_key(section, key.get_ref())));
            };
            self.config.lines.keys.push((name, self.line(key.span().start)));
            self.entry(name, value)?;
        }
        Ok(())
    }

    fn entry(&mut self, key: &str, value: &Value<'_>) -> Result<()> {
        match key {
            "disks" => self.disks(value)?,
            "memory" => {
                self.config.memory =
                    units::memory(&word(value)).map_err(|fix| self.wrong(key, value, fix))?;
            }
            "cache" => self.config.policy.cache = Some(self.path(key, value)?),
            "domains" => self.domains(value)?,
            "min_n" => self.config.layout.code.min_n = Some(self.number(key, value)?),
            "spare_after" => {
                let time =
                    units::interval(&word(value)).map_err(|fix| self.wrong(key, value, fix))?;
                self.config.policy.spare_after = time.map_or(SpareAfter::Never, SpareAfter::Time);
            }
            "compression" => self.config.compression = self.compression(value)?,
            "on_event" => {
                let command = self.string(key, value)?.trim();
                self.config.on_event = (!command.is_empty()).then(|| command.to_owned());
            }
            "log_file" => self.config.log_file = Some(self.path(key, value)?),
            "n" => self.config.layout.code.n = Some(self.number(key, value)?),
            "k" => self.config.layout.code.k = Some(self.number(key, value)?),
            "d" => self.config.layout.code.d = Some(self.number(key, value)?),
            "mode" => self.config.layout.code.mode = Some(self.mode(value)?),
            "auto" => {
                self.config.policy.auto_repair = match word(value).to_lowercase().as_str() {
                    "true" | "yes" | "on" | "1" => true,
                    "false" | "no" | "off" | "0" => false,
                    _ => return Err(self.wrong(key, value, "write true or false")),
                }
            }
            "max_rate" => {
                self.config.policy.max_rate =
                    units::rate(&word(value)).map_err(|fix| self.wrong(key, value, fix))?;
            }
            "every" => {
                self.config.policy.scrub_every =
                    units::interval(&word(value)).map_err(|fix| self.wrong(key, value, fix))?;
            }
            "hourly" => self.config.retention.hourly = self.kept(key, value)?,
            "daily" => self.config.retention.daily = self.kept(key, value)?,
            "weekly" => self.config.retention.weekly = self.kept(key, value)?,
            "monthly" => self.config.retention.monthly = self.kept(key, value)?,
            "key_file" | "key_command" => {
                self.config.encryption = Some(self.key_origin(key, value)?)
            }
            section => {
                if section == "encryption" {
                    self.config.encryption = Some(KeyOrigin::Passphrase);
                }
                let fix = format!("it is a section; write [{section}] above its keys");
                let table = value.get_ref().as_table();
                self.section(section, table.ok_or_else(|| self.wrong(section, value, &fix))?)?;
            }
        }
        Ok(())
    }

    fn disks(&mut self, value: &Value<'_>) -> Result<()> {
        let Some(list) = value.get_ref().as_array() else {
            return Err(self.wrong("disks", value, &format!("write a list, as in {DISKS_FORM}")));
        };
        if list.len() > MOST_DISKS {
            let message = format!("{} disks are listed, and the limit is {MOST_DISKS}", list.len());
            return Err(self.at(value.span(), message));
        }
        for disk in list.iter() {
            let path = self.path("the disk", disk)?;
            if word(disk).contains('*') {
                return Err(self.wrong("the disk", disk, "patterns are not expanded; list each"));
            }
            self.config.layout.disks.push(path);
            self.config.lines.disks.push(self.line(disk.span().start));
        }
        Ok(())
    }

    fn domains(&mut self, value: &Value<'_>) -> Result<()> {
        let fix =
            format!("it is a section; write [domains], and under it lines such as {DOMAIN_FORM}");
        let table = value.get_ref().as_table().ok_or_else(|| self.wrong("domains", value, &fix))?;
        let mut entries: Vec<_> = table.iter().collect();
        entries.sort_by_key(|(name, _)| name.span().start);
        for (name, disks) in entries {
            let (name, mut paths) = (escape(name.get_ref().as_ref()), Vec::new());
            let list = disks.get_ref().as_array().filter(|list| !list.is_empty());
            let Some(list) = list else {
                let message = match KEYS.iter().any(|(_, key)| *key == name) {
                    true => unknown_key("domains", &name),
                    false => format!(
                        "the domain {} must list its disks, as in {DOMAIN_FORM}",
                        excerpt(&name)
                    ),
                };
                return Err(self.at(disks.span(), message));
            };
            for disk in list.iter() {
                let path = self.path("the disk", disk)?;
                let is_taken = self.in_domains.iter().any(|(other, _)| *other == path);
                if is_taken || self.in_domains.len() == MOST_DISKS {
                    return Err(self.wrong(
                        "the disk",
                        disk,
                        "a disk is listed once, in one domain",
                    ));
                }
                self.in_domains.push((path.clone(), disk.span()));
                paths.push(path);
            }
            self.config.policy.domains.push(Domain { name, disks: paths });
        }
        Ok(())
    }

    fn path(&self, what: &str, value: &Value<'_>) -> Result<PathBuf> {
        let text = self.string(what, value)?;
        let refuse = |fix| Err(self.wrong(what, value, fix));
        let path = if text.is_empty() {
            return refuse("write a path");
        } else if text.trim() != text {
            return refuse("it starts or ends with a space; take that out");
        } else if text.len() >= libc::PATH_MAX as usize {
            return refuse("a path has at most 4095 bytes");
        } else if text.starts_with('$') {
            return refuse("variables are not expanded; write the full path, or start with ~/");
        } else if text == "~" || text.starts_with("~/") {
            match std::env::home_dir().filter(|home| home.is_absolute()) {
                Some(home) => home.join(text[1..].trim_start_matches('/')),
                None => return refuse("the home directory is unknown; write the full path"),
            }
        } else if text.starts_with('~') {
            return refuse("only ~/ is expanded; write the full path");
        } else {
            self.config.folder().join(text)
        };
        Ok(path.components().collect())
    }

    fn string<'v>(&self, what: &str, value: &'v Value<'_>) -> Result<&'v str> {
        let fix = match value.get_ref().as_str() {
            None => "write it as text in quotes",
            Some(text) if text.contains(char::REPLACEMENT_CHARACTER) => {
                "it has a character in an unknown encoding; save the file as UTF-8"
            }
            Some(text) if text.contains('\0') => "it has a NUL character; take that out",
            Some(text) => return Ok(text),
        };
        Err(self.wrong(what, value, fix))
    }

    fn number(&self, key: &str, value: &Value<'_>) -> Result<usize> {
        word(value).parse().map_err(|_| self.wrong(key, value, "write a whole number up to 255"))
    }

    fn key_origin(&self, key: &str, value: &Value<'_>) -> Result<KeyOrigin> {
        if self.config.encryption != Some(KeyOrigin::Passphrase) {
            return Err(self.at(value.span(), "give key_file or key_command, not both".into()));
        } else if key == "key_file" {
            return Ok(KeyOrigin::File(self.path(key, value)?));
        }
        match self.string(key, value)?.trim() {
            "" => Err(self.wrong(key, value, "write a command that prints the key")),
            text => {
                Ok(KeyOrigin::Command { text: text.into(), folder: self.config.folder().into() })
            }
        }
    }

    fn compression(&self, value: &Value<'_>) -> Result<u8> {
        let level = match word(value).to_lowercase().as_str() {
            "off" | "none" | "no" | "false" => return Ok(0),
            "zstd" | "on" | "yes" | "true" => Some(DEFAULT_COMPRESSION),
            other => other
                .strip_prefix("zstd")
                .and_then(|it| it.strip_prefix([':', '-'])?.trim().parse().ok()),
        };
        let fix = format!(r#"write "zstd", "zstd:1" up to "zstd:{HIGHEST_LEVEL}", or "off""#);
        level
            .filter(|level| (1..=HIGHEST_LEVEL).contains(level))
            .ok_or_else(|| self.wrong("compression", value, &fix))
    }

    fn kept(&self, key: &str, value: &Value<'_>) -> Result<usize> {
        let count = word(value).parse().ok().filter(|count| *count <= MOST_KEPT);
        count.ok_or_else(|| {
            self.wrong(key, value, &format!("write how many to keep, from 0 to {MOST_KEPT}"))
        })
    }

    fn mode(&self, value: &Value<'_>) -> Result<Mode> {
        match word(value).to_lowercase().as_str() {
            "mbr" => Ok(Mode::Mbr),
            "msr" => Ok(Mode::Msr),
            number => number.parse().map(Mode::Number).map_err(|_| {
                self.wrong("mode", value, r#"write a number from 1 to k, "mbr" or "msr""#)
            }),
        }
    }

    fn syntax_error(&self, error: &toml::de::Error) -> Mistake {
        let line = self.line(error.span().map_or(0, |span| span.start));
        let source = self.text.lines().nth(line - 1).unwrap_or_default();
        let may_be_secret = self.text.lines().take(line).any(|it| {
            !it.trim_start().starts_with('#')
                && (it.contains("encryption") || it.contains("key_command"))
        });
        let shown =
            if may_be_secret { "(the line is not shown, in case it has a key)" } else { source };
        let hint = if source.contains(['“', '”', '‘', '’', '„']) {
            "; use straight quotes (\")"
        } else if source.contains(|c: char| !c.is_ascii() && c.is_whitespace())
            || source.contains(['\u{200b}', '\u{feff}'])
        {
            "; the line has a non-breaking or invisible space, so type it again"
        } else if source.trim_start().starts_with("```") {
            "; delete the lines of backticks that were copied with the example"
        } else if source.trim_start().starts_with(';') || source.trim_start().starts_with("//") {
            "; a comment starts with #"
        } else if !source.contains(['"', '\'']) && source.contains(['=', '/']) {
            "; text goes in quotes"
        } else {
            ""
        };
        let cause = error.message().replace(char::is_control, " ");
        Mistake { line, message: format!("not valid TOML: {cause}{hint}\n  {}", excerpt(shown)) }
    }

    fn wrong(&self, what: &str, value: &Value<'_>, fix: &str) -> Mistake {
        let written = excerpt(self.text.get(value.span()).unwrap_or_default());
        // A careless command has the key in it.
        let written =
            if matches!(what, "key_command" | "encryption") { "that".into() } else { written };
        self.at(value.span(), format!("{what} cannot be {written}: {fix}"))
    }

    fn at(&self, span: Range<usize>, message: String) -> Mistake {
        Mistake { line: self.line(span.start), message }
    }

    fn line(&self, offset: usize) -> usize {
        1 + self.text.trim_end().bytes().take(offset).filter(|&byte| byte == b'\n').count()
    }
}

/// A plain value as text, so that quotes around a number make no difference. Others are empty.
fn word(value: &Value<'_>) -> String {
    match value.get_ref() {
        DeValue::String(text) => text.trim().to_owned(),
        DeValue::Boolean(truth) => truth.to_string(),
        DeValue::Integer(number) => i64::from_str_radix(number.as_str(), number.radix())
            .map(|number| number.to_string())
            .unwrap_or_default(),
        DeValue::Float(number) => {
            number.as_str().parse().map(|number: f64| number.to_string()).unwrap_or_default()
        }
        _ => String::new(),
    }
}

/// The start of some source text, safe to print.
fn excerpt(source: &str) -> String {
    let source = source.trim();
    match source.char_indices().nth(72) {
        Some((end, _)) => format!("{}...", escape(&source[..end])),
        None => escape(source),
    }
}

fn unknown_key(section: &str, key: &str) -> String {
    let spelt: String = key.trim().to_lowercase().replace('-', "_").chars().take(32).collect();
    let nearest = KEYS
        .iter()
        .map(|&(home, name)| (strsim::osa_distance(&spelt, name), home != section, home, name))
        .filter(|&(distance, _, _, name)| {
            distance <= (name.len() + 1) / 3 || (spelt.len() > 3 && name.contains(&spelt))
        })
        .min();
    let fix = match nearest {
        Some((_, false, _, name)) => format!("did you mean `{name}`?"),
        Some((_, true, "", name)) => format!("`{name}` belongs at the top, above any [section]"),
        Some((_, true, home, name)) => format!("`{name}` belongs under [{home}]"),
        None => {
            let here = KEYS.iter().filter(|(home, _)| *home == section).map(|(_, name)| *name);
            format!("the keys here are {}", here.collect::<Vec<_>>().join(", "))
        }
    };
    let place = if section.is_empty() { String::new() } else { format!(" under [{section}]") };
    format!("unknown key `{}`{place}; {fix}", excerpt(key))
}
