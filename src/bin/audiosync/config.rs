//! Reads flags from a TOML file. Those on the command line go before them.

use std::ffi::OsString;
use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use clap::parser::ValueSource;
use clap::{Arg, ArgAction, ArgMatches, Command};
use gstaudiosync::server::joining::folders;
use gstaudiosync::system::text;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

const SECTIONS: [&str; 2] = ["serve", "play"];
/// Above the sections, these hold for every command that talks to a server.
const FOR_ALL: [&str; 3] = ["server", "port", "key_file"];
const LIMIT: u64 = 1 << 20;

#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    /// A TOML file with any of these flags [default: ~/.config/audiosync/config.toml]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

/// Finds what is wrong with a command line that clap has taken.
pub type Check = fn(&ArgMatches) -> Result<()>;

/// One key of the file, as it would be typed for one subcommand.
struct Setting {
    subcommand: &'static str,
    is_in_section: bool,
    id: String,
    is_positional: bool,
    words: Vec<String>,
}

struct File<'a> {
    path: &'a Path,
    text: &'a str,
    program: &'a Command,
    check: Check,
}

impl File<'_> {
    fn mistake(&self, place: Range<usize>, what: impl std::fmt::Display) -> anyhow::Error {
        let before = &self.text.as_bytes()[..place.start.min(self.text.len())];
        let line = 1 + before.iter().filter(|&&byte| byte == b'\n').count();
        anyhow!("{}, line {line}: {what}", self.path.display())
    }

    fn flag(&self, subcommand: &str, key: &str) -> Option<&Arg> {
        let mut all = self.program.find_subcommand(subcommand)?.get_arguments();
        all.find(|own| own.get_id() == key.replace('-', "_").as_str() && own.get_id() != "config")
    }

    /// A path counts from the file's folder, since a service starts somewhere else.
    fn resolve(&self, flag: &Arg, value: String) -> String {
        let kind = flag
            .get_value_names()
            .and_then(<[_]>::first)
            .map(|own| own.as_str());
        let is_path = match kind {
            Some("SOURCE") => value != "-" && !value.contains("://"),
            other => matches!(other, Some("FILE" | "DIR")),
        };
        let path = match value.strip_prefix("~/").zip(std::env::home_dir()) {
            _ if !is_path => return value,
            Some((rest, home)) => home.join(rest),
            None => self.path.parent().unwrap_or(Path::new("")).join(value),
        };
        path.to_string_lossy().into_owned()
    }

    fn words(
        &self,
        subcommand: &str,
        flag: &Arg,
        key: &str,
        value: &Spanned<DeValue>,
    ) -> Result<Vec<String>> {
        let wrong = |what: &str| self.mistake(value.span(), format!("'{key}' {what}"));
        let name = flag.get_long().map(|own| format!("--{own}"));
        let text = match value.get_ref() {
            DeValue::Boolean(is_set) if !flag.get_action().takes_values() => {
                return Ok(Vec::from_iter(name.filter(|_| *is_set)));
            }
            _ if !flag.get_action().takes_values() => {
                return Err(wrong("must be true or false, without quotes"));
            }
            DeValue::Array(all) if matches!(flag.get_action(), ArgAction::Append) => {
                let each = all.iter().map(|own| self.words(subcommand, flag, key, own));
                return Ok(each.collect::<Result<Vec<_>>>()?.concat());
            }
            DeValue::String(text) => text.to_string(),
            DeValue::Integer(number) => number.to_string(),
            DeValue::Float(number) => number.to_string(),
            _ => return Err(wrong("must be one number, or one text in quotes")),
        };
        let text = self.resolve(flag, text);
        let Some(word) = name.map(|name| format!("{name}={text}")) else {
            return Ok(vec![text]);
        };
        match (self.program.clone()).try_get_matches_from(["audiosync", subcommand, &word]) {
            Ok(matches) => (self.check)(&matches)
                .map(|()| vec![word])
                .map_err(|why| self.mistake(value.span(), why)),
            Err(why) => {
                let why = why.to_string();
                let lines =
                    Vec::from_iter(why.lines().take_while(|own| !own.is_empty()).map(str::trim));
                Err(self.mistake(value.span(), lines.join(" ").trim_start_matches("error: ")))
            }
        }
    }

    fn settings(
        &self,
        table: &DeTable,
        section: Option<&'static str>,
        settings: &mut Vec<Setting>,
    ) -> Result<()> {
        for (key, value) in table {
            let name: &str = key.get_ref();
            let inner = SECTIONS
                .into_iter()
                .find(|own| *own == name && section.is_none());
            if let (Some(_), DeValue::Table(table)) = (inner, value.get_ref()) {
                self.settings(table, inner, settings)?;
                continue;
            }
            let subcommands = SECTIONS
                .into_iter()
                .filter(|own| section.is_none_or(|section| section == *own));
            let flags =
                Vec::from_iter(subcommands.filter_map(|own| Some((own, self.flag(own, name)?))));
            if flags.is_empty() || value.get_ref().is_table() && section.is_none() {
                let what = match (section, value.get_ref()) {
                    (Some(own), _) => format!(
                        "[{own}] has no key {name:?}; 'audiosync {own} --help' lists the flags, which are the keys"
                    ),
                    (None, DeValue::Table(_)) => {
                        format!("there is no section {name:?}, only [serve] and [play]")
                    }
                    (None, _) => format!(
                        "neither serve nor play has a flag {name:?}; their --help lists them"
                    ),
                };
                return Err(self.mistake(key.span(), what));
            }
            for (subcommand, flag) in flags {
                let is_same = |own: &Setting| {
                    (own.subcommand, own.is_in_section) == (subcommand, section.is_some())
                        && flag.get_id() == own.id.as_str()
                };
                if settings.iter().any(is_same) {
                    return Err(self.mistake(key.span(), format!("'{name}' is given twice")));
                }
                settings.push(Setting {
                    subcommand,
                    is_in_section: section.is_some(),
                    id: flag.get_id().to_string(),
                    is_positional: flag.is_positional(),
                    words: self.words(subcommand, flag, name, value)?,
                });
            }
        }
        Ok(())
    }
}

fn read(path: &Path, program: &Command, check: Check) -> Result<Vec<Setting>> {
    let bytes = text::read_limited(path, LIMIT)
        .with_context(|| format!("cannot read {}", path.display()))?;
    // An old Mac ends its lines with CR alone.
    let text = &text::decode(&bytes)
        .replace("\r\n", "\n")
        .replace('\r', "\n");
    let file = File {
        path,
        text,
        program,
        check,
    };
    let table = DeTable::parse(text)
        .map_err(|why| file.mistake(why.span().unwrap_or_default(), why.message()))?;
    let mut settings = Vec::new();
    file.settings(table.get_ref(), None, &mut settings)?;
    settings.sort_by_key(|own| !own.is_in_section);
    Ok(settings)
}

/// The command line, with what the file adds to it.
pub fn complete(
    mut program: Command,
    mut words: Vec<OsString>,
    check: Check,
) -> Result<Vec<OsString>> {
    program.build();
    let matches = program.clone().get_matches_from(&words);
    let Some((subcommand, given)) = matches.subcommand() else {
        return Ok(words);
    };
    let has_flag = |id: &str| {
        program
            .find_subcommand(subcommand)
            .is_some_and(|own| own.get_arguments().any(|own| own.get_id() == id))
    };
    let named = has_flag("config")
        .then(|| given.get_one::<PathBuf>("config").cloned())
        .flatten();
    let usual = folders::config()
        .map(|own| own.join("config.toml"))
        .filter(|own| own.exists());
    let Some(path) = named.or(usual).filter(|_| has_flag("port")) else {
        return Ok(words);
    };
    let mut taken = Vec::new();
    for setting in read(&path, &program, check)? {
        let applies = match SECTIONS.contains(&subcommand) {
            true => setting.subcommand == subcommand,
            false => !setting.is_in_section && FOR_ALL.contains(&setting.id.as_str()),
        };
        if !applies
            || taken.contains(&setting.id)
            || given.value_source(&setting.id) == Some(ValueSource::CommandLine)
        {
            continue;
        }
        let new = setting.words.into_iter().map(OsString::from);
        if setting.is_positional {
            words.extend(words.iter().all(|own| own != "--").then(|| "--".into()));
            words.extend(new);
        } else {
            words.splice(2..2, new);
        }
        taken.push(setting.id);
    }
    Ok(words)
}
