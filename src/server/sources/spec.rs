//! The arguments of `serve`, in Snapcast's spelling.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, bail, ensure};

use super::entries::{self, Entry};
use super::feeder::Silence;
use super::pipe::Pipe;
use super::process::Program;
use super::raw::SampleFormat;
use crate::timing::Span;

const MAX_SOURCES: usize = 32;
const TCP_PORT: u16 = 4953;
/// So much silence makes a source idle, unless it is told otherwise.
const IDLE: Span = Span::from_secs(4);
const PLAYLIST_NAME: &str = "playlist";
/// Snapcast's settings for what is done in another way here, or by itself.
const NEEDLESS: [&str; 7] = [
    "chunk_ms",
    "codec",
    "controlscript",
    "controlscriptparams",
    "dryout_ms",
    "send_silence",
    "wd_timeout",
];

#[derive(Debug, PartialEq)]
pub enum Kind {
    Playlist(Vec<Entry>),
    Pipe(Pipe),
    Listen(String),
    Connect(String),
    Process(Program),
    Card(String),
    #[cfg(feature = "pipewire")]
    Desktop,
}

#[derive(Debug, PartialEq)]
pub struct Spec {
    pub name: String,
    pub kind: Kind,
    pub format: SampleFormat,
    pub silence: Silence,
}

impl Kind {
    pub fn scheme(&self) -> &'static str {
        match self {
            Self::Playlist(_) => "file",
            Self::Pipe(_) => "pipe",
            Self::Listen(_) | Self::Connect(_) => "tcp",
            Self::Process(_) => "process",
            Self::Card(_) => "alsa",
            #[cfg(feature = "pipewire")]
            Self::Desktop => "pipewire",
        }
    }
}

/// A percent sign that escapes nothing stands for itself.
fn unescape(text: &str) -> String {
    percent_encoding::percent_decode_str(text)
        .decode_utf8_lossy()
        .into_owned()
}

struct Settings(BTreeMap<String, String>);

impl Settings {
    fn parse(query: &str) -> Result<Self> {
        let mut settings = BTreeMap::new();
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            let (key, value) = pair.split_once('=').unwrap_or((pair, ""));
            let earlier = settings.insert(key.trim().to_owned(), unescape(value.trim()));
            ensure!(earlier.is_none(), "'{key}' is given twice");
        }
        Ok(Self(settings))
    }

    fn take(&mut self, key: &str) -> Option<String> {
        self.0.remove(key)
    }

    /// Whether `key` has the first of its two values, as it has by default.
    fn is(&mut self, key: &str, [usual, other]: [&str; 2]) -> Result<bool> {
        let value = self.take(key).unwrap_or(usual.to_owned());
        ensure!(
            value == usual || value == other,
            "{key} must be {usual} or {other}"
        );
        Ok(value == usual)
    }

    fn format(&mut self) -> Result<Option<SampleFormat>> {
        let format = self
            .take("sampleformat")
            .map(|text| SampleFormat::parse(&text));
        format
            .transpose()
            .context("the sampleformat is not understood")
    }

    fn silence(&mut self) -> Result<Silence> {
        let percent = self
            .take("silence_threshold_percent")
            .map_or(Ok(0.0), |own| own.parse());
        let percent: Option<f64> = percent.ok().filter(|own| (0.0..100.0).contains(own));
        let millis = self
            .take("idle_threshold")
            .map(|own| own.parse::<u32>())
            .transpose();
        let millis = millis.context("idle_threshold must be a whole number of milliseconds")?;
        Ok(Silence {
            threshold: percent.context("silence_threshold_percent must be from 0 to below 100")?
                / 100.0,
            length: millis.map_or(IDLE, |own| Span::from_millis(own.into())),
        })
    }

    fn finish(mut self) -> Result<()> {
        self.0.retain(|key, _| !NEEDLESS.contains(&key.as_str()));
        self.0.into_keys().next().map_or(Ok(()), |key| {
            Err(anyhow!(
                "it has no setting '{key}'; 'audiosync serve --help' lists them"
            ))
        })
    }
}

fn program(place: &str, settings: &mut Settings) -> Result<Program> {
    // `process:///mpv` is a program of that name on the PATH, unless there is a file /mpv.
    let path = (gst::glib::find_program_in_path(place))
        .or_else(|| {
            gst::glib::find_program_in_path(
                place.strip_prefix('/').filter(|own| !own.contains('/'))?,
            )
        })
        .with_context(|| format!("there is no program {place}"))?;
    let words = settings.take("params").filter(|own| !own.is_empty());
    let arguments = words.map(gst::glib::shell_parse_argv).transpose();
    Ok(Program {
        path,
        arguments: arguments
            .context("the params cannot be split into words")?
            .unwrap_or_default(),
        shows_errors: settings.is("log_stderr", ["true", "false"])?,
    })
}

fn tcp_address(place: &str) -> Result<String> {
    let place = place.trim_end_matches('/');
    let (host, port) = match place.rsplit_once(':').filter(|_| !place.ends_with(']')) {
        Some((host, port)) => (host, port.parse().ok().filter(|&port| port > 0)),
        None => (place, Some(TCP_PORT)),
    };
    let port = port.filter(|_| !host.is_empty());
    Ok(format!(
        "{host}:{}",
        port.context("write tcp://ADDRESS:PORT")?
    ))
}

/// `None` for a scheme that is not a live source's.
fn live(scheme: &str, rest: &str) -> Result<Option<Spec>> {
    let (place, query) = rest.split_once('?').unwrap_or((rest, ""));
    let place = unescape(place);
    let settings = || Settings::parse(query);
    let mut own;
    let kind = match scheme {
        "pipe" => {
            own = settings()?;
            ensure!(
                place.starts_with('/'),
                "write pipe:///PATH, with three slashes"
            );
            Kind::Pipe(Pipe {
                path: PathBuf::from(place),
                creates: own.is("mode", ["create", "read"])?,
            })
        }
        "tcp" => {
            own = settings()?;
            match own.is("mode", ["server", "client"])? {
                true => Kind::Listen(tcp_address(&place)?),
                false => Kind::Connect(tcp_address(&place)?),
            }
        }
        "process" => {
            own = settings()?;
            Kind::Process(program(&place, &mut own)?)
        }
        "alsa" => {
            own = settings()?;
            ensure!(
                place.trim_matches('/').is_empty(),
                "write alsa://?device=NAME"
            );
            Kind::Card(own.take("device").unwrap_or("hw:0".to_owned()))
        }
        #[cfg(feature = "pipewire")]
        "pipewire" => {
            own = settings()?;
            Kind::Desktop
        }
        "librespot" | "spotify" | "airplay" => {
            bail!("run the program through process://, as docs/sources.md shows")
        }
        "meta" => bail!("name the sources themselves: the first that has sound is played"),
        _ => return Ok(None),
    };
    let spec = Spec {
        name: own
            .take("name")
            .filter(|own| !own.is_empty())
            .unwrap_or_default(),
        kind,
        format: own.format()?.unwrap_or_default(),
        silence: own.silence()?,
    };
    own.finish()?;
    Ok(Some(spec))
}

/// A source that a controller asks for. It can only listen, and no wider than on `widest`.
pub fn added(uri: &str, widest: IpAddr) -> Result<Spec> {
    const LONGEST: usize = 1000;
    const FIRST_UNPRIVILEGED: u16 = 1024;
    const ONLY: &str =
        "a controller can add only tcp://ADDRESS:PORT?name=NAME, with a port from 1024 up";
    let rest = uri.strip_prefix("tcp://").filter(|_| uri.len() <= LONGEST);
    let mut spec = live("tcp", rest.context(ONLY)?)?.context(ONLY)?;
    let Kind::Listen(address) = &mut spec.kind else {
        bail!(ONLY);
    };
    let wanted = address.parse::<SocketAddr>().ok();
    let mut wanted = wanted
        .filter(|own| own.port() >= FIRST_UNPRIVILEGED)
        .context(ONLY)?;
    ensure!(!spec.name.trim().is_empty(), ONLY);
    if !widest.is_unspecified() && !wanted.ip().is_loopback() {
        wanted.set_ip(widest);
    }
    *address = wanted.to_string();
    spec.name = spec.name.trim().to_owned();
    Ok(spec)
}

fn standard_input(query: &str) -> Result<Entry> {
    let mut settings = Settings::parse(query.trim_start_matches(['/', '?']))?;
    let format = settings.format()?;
    settings.finish()?;
    Ok(Entry::StandardInput(format))
}

/// The sources in their order. All that is not live makes one playlist, in the place of its first entry.
pub fn parse(arguments: &[String]) -> Result<Vec<Spec>> {
    let mut specs: Vec<Spec> = Vec::new();
    let mut playlist = Vec::new();
    let mut place = None;
    for argument in arguments {
        let url = argument
            .split_once("://")
            .filter(|_| !std::path::Path::new(argument).exists());
        let is_wrong = || format!("cannot use {argument}");
        if let Some((scheme, rest)) = url
            && let Some(mut spec) = live(scheme, rest).with_context(is_wrong)?
        {
            if spec.name.is_empty() {
                let is_free = |name: &String| specs.iter().all(|own| own.name != *name);
                let numbered = (2..).map(|number| format!("{scheme}{number}"));
                let first = if scheme == "pipewire" {
                    "audiosync"
                } else {
                    scheme
                };
                let mut names = std::iter::once(first.to_owned()).chain(numbered);
                spec.name = names.find(is_free).expect("numbers never end");
            }
            specs.push(spec);
            continue;
        }
        place.get_or_insert(specs.len());
        match url {
            Some(("stdin", query)) => playlist.push(standard_input(query).with_context(is_wrong)?),
            None if argument == "-" => playlist.push(Entry::StandardInput(None)),
            _ => entries::add(argument, &mut playlist)?,
        }
    }
    if let Some(place) = place {
        let spec = Spec {
            name: PLAYLIST_NAME.to_owned(),
            kind: Kind::Playlist(playlist),
            format: SampleFormat::default(),
            silence: Silence {
                threshold: 0.0,
                length: IDLE,
            },
        };
        specs.insert(place, spec);
    }
    ensure!(
        specs.len() <= MAX_SOURCES,
        "a server has at most {MAX_SOURCES} sources"
    );
    for (number, spec) in specs.iter().enumerate() {
        for other in &specs[..number] {
            ensure!(
                other.name != spec.name,
                "two sources are called '{}'; give each its own name=",
                spec.name
            );
            if let (Kind::Pipe(own), Kind::Pipe(other)) = (&spec.kind, &other.kind) {
                ensure!(
                    own.path != other.path,
                    "two sources read {}",
                    own.path.display()
                );
            }
        }
    }
    Ok(specs)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parsed(arguments: &[&str]) -> Result<Vec<Spec>> {
        parse(&Vec::from_iter(arguments.iter().map(|own| own.to_string())))
    }

    #[test]
    fn snapcasts_lines_carry_over() {
        let specs = parsed(&[
            "pipe:///tmp/my%20fifo?name=Caf%C3%A9&sampleformat=44100:24:1&codec=flac",
            "-",
            "tcp://[::1]?mode=client",
            "tcp://0.0.0.0:5000",
            "process:///sh?params=-c 'a $b' x;y&log_stderr=false",
        ])
        .unwrap();
        let names = Vec::from_iter(specs.iter().map(|spec| &spec.name));
        assert_eq!(names, ["Café", "playlist", "tcp", "tcp2", "process"]);
        assert!(matches!(&specs[0].kind, Kind::Pipe(pipe) if pipe.path.ends_with("my fifo")));
        assert_eq!(specs[0].format.sample, gst_audio::AudioFormat::S2432le);
        assert_eq!(specs[2].kind, Kind::Connect("[::1]:4953".into()));
        assert_eq!(specs[3].kind, Kind::Listen("0.0.0.0:5000".into()));
        assert!(
            matches!(&specs[4].kind, Kind::Process(own) if own.arguments == ["-c", "a $b", "x;y"])
        );
    }

    #[test]
    fn a_controller_can_only_have_it_listen_where_the_controller_itself_is_heard() {
        let place =
            |uri: &str, widest: &str| added(uri, widest.parse().unwrap()).map(|own| own.kind);
        for (uri, widest, address) in [
            ("tcp://0.0.0.0:5000?name=a", "127.0.0.1", "127.0.0.1:5000"),
            ("tcp://[::]:5000?name=a", "192.0.2.1", "192.0.2.1:5000"),
            ("tcp://127.0.0.1:5000?name=a", "0.0.0.0", "127.0.0.1:5000"),
            ("tcp://0.0.0.0:5000?name=a", "0.0.0.0", "0.0.0.0:5000"),
        ] {
            assert_eq!(place(uri, widest).unwrap(), Kind::Listen(address.into()));
        }
        for uri in [
            "process:///sh?name=a",
            "pipe:///tmp/a?name=a",
            "/etc/passwd",
            "http://127.0.0.1:5000?name=a",
            "tcp://127.0.0.1:5000?name=a&mode=client",
            "tcp://localhost:5000?name=a",
            "tcp://127.0.0.1:22?name=a",
            "tcp://127.0.0.1:5000",
        ] {
            assert!(place(uri, "0.0.0.0").is_err(), "{uri}");
        }
    }

    #[test]
    fn mistakes_are_named() {
        for (arguments, cause) in [
            (&["pipe://tmp/a"][..], "three slashes"),
            (&["pipe:///a?samplefromat=1"], "no setting 'samplefromat'"),
            (&["pipe:///a?sampleformat=44100:16"], "RATE:BITS:CHANNELS"),
            (&["pipe:///a?sampleformat=44:16:2"], "from 8000"),
            (
                &["pipe:///a?name=x", "alsa://?name=x"],
                "two sources are called 'x'",
            ),
            (&["pipe:///a", "pipe:///a"], "two sources read /a"),
            (&["tcp://:70000"], "ADDRESS:PORT"),
            (&["process:///no/such"], "no program /no/such"),
            (&["alsa://?silence_threshold_percent=nan"], "from 0"),
        ] {
            let error = format!("{:#}", parsed(arguments).unwrap_err());
            assert!(error.contains(cause), "{error}");
        }
    }
}
