//! A device of ALSA, which also reaches PulseAudio.

mod chain;
mod channel_map;
mod channel_status;
mod definition;
mod quiet;

use std::ffi::CString;
use std::io;

use alsa::pcm::{self, Access, HwParams, PCM, State};
use alsa::{Direction, ValueOr};
use gst_audio::AudioFormat;

pub use self::chain::Chain;
pub use self::definition::Definition;
pub use self::quiet::quietly;
use super::absent;
use crate::dsp::pcm::MAX_CHANNELS;
use crate::playout::device::{Capabilities, Device, Fault, Format, Setup, Status};
use crate::system::monotonic;
use crate::system::stamp_clock::{self, StampClock};
use crate::timing::{Dating, LocalTime, Span};

const FORMATS: [(AudioFormat, pcm::Format); 5] = [
    (gst_audio::AUDIO_FORMAT_F32, pcm::Format::float()),
    (gst_audio::AUDIO_FORMAT_S32, pcm::Format::s32()),
    (gst_audio::AUDIO_FORMAT_S2432, pcm::Format::s24()),
    (AudioFormat::S24le, pcm::Format::S243LE),
    (gst_audio::AUDIO_FORMAT_S16, pcm::Format::s16()),
];
const USUAL_RATES: [u32; 13] = [
    8_000, 11_025, 16_000, 22_050, 32_000, 44_100, 48_000, 64_000, 88_200, 96_000, 176_400,
    192_000, 384_000,
];
/// No crystal makes this rate, so a device that takes it takes any.
const ODD_RATE: u32 = 47_003;
/// How long a driver's timestamp is believed.
const FRESH: Span = Span::from_millis(500);

impl From<alsa::Error> for Fault {
    fn from(error: alsa::Error) -> Self {
        match error.errno() {
            libc::EPIPE => Self::Underrun,
            libc::ESTRPIPE => Self::Suspended,
            errno => Self::Failed(errno),
        }
    }
}

/// ALSA counts in longs, which have 32 bits on some machines.
fn frames(count: impl Into<i64>) -> i64 {
    count.into()
}

pub struct Alsa {
    pcm: PCM,
    name: String,
    direction: Direction,
    format: Option<Format>,
    /// For devices without mmap; empty for the others.
    bounce: Vec<u8>,
    /// Only a kernel driver stamps its position; plugins give the time of the call.
    real_timestamps: bool,
    /// The clock of those stamps. dmix refuses any other kind.
    stamp_clock: StampClock,
    /// Frames of delay that ALSA does not report.
    unreported: i64,
    written: u64,
    /// When a device that takes any amount at once, such as `null`, was started.
    unpaced_since: Option<LocalTime>,
}

pub fn open_pcm(name: &str, direction: Direction) -> io::Result<PCM> {
    let name = CString::new(name)?;
    // Without the flag, opening a busy device would wait for it.
    quietly(|| PCM::open(&name, direction, true)).map_err(os_error)
}

fn os_error(error: alsa::Error) -> io::Error {
    io::Error::from_raw_os_error(error.errno())
}

impl Alsa {
    pub fn open(name: &str) -> io::Result<Self> {
        // A user's own definition of such a device may not take the argument.
        let labelled = channel_status::with_true_rate(name)
            .and_then(|name| open_pcm(&name, Direction::Playback).ok());
        let pcm = labelled.map_or_else(|| open_pcm(name, Direction::Playback), Ok)?;
        Self::new(pcm, name, Direction::Playback)
    }

    /// Opens an input. In its status, `delay` is what has been recorded and not read yet.
    pub fn open_input(name: &str) -> io::Result<Self> {
        Self::new(
            open_pcm(name, Direction::Capture)?,
            name,
            Direction::Capture,
        )
    }

    fn new(pcm: PCM, name: &str, direction: Direction) -> io::Result<Self> {
        let device = Self {
            pcm,
            name: name.to_owned(),
            direction,
            format: None,
            bounce: Vec::new(),
            real_timestamps: false,
            stamp_clock: StampClock::monotonic(),
            unreported: 0,
            written: 0,
            unpaced_since: None,
        };
        device.check_formats(name)?;
        Ok(device)
    }

    pub fn chain(&self) -> Chain {
        Chain::of(&self.pcm)
    }

    /// Reads what an input has ready, and returns the number of frames.
    pub fn read(&self, bytes: &mut [u8]) -> Result<usize, Fault> {
        match self.pcm.io_bytes().readi(bytes) {
            Err(error) if error.errno() == libc::EAGAIN => Ok(0),
            result => Ok(result?),
        }
    }

    fn check_formats(&self, name: &str) -> io::Result<()> {
        let params = self.true_params().map_err(os_error)?;
        let takes = |format: pcm::Format| params.test_format(format).is_ok();
        if FORMATS.iter().any(|(_, theirs)| takes(*theirs)) {
            return Ok(());
        }
        let card = self.pcm.info().map_or(0, |info| info.get_card().max(0));
        let why = if takes(pcm::Format::iec958_subframe()) {
            format!("it takes only IEC958 frames, which the device hdmi:{card} makes")
        } else {
            format!("it takes no usual sample format, but the device plug:\"{name}\" converts")
        };
        Err(io::Error::new(io::ErrorKind::Unsupported, why))
    }

    /// All that it can do without ALSA's resampler, whose delay nobody reports.
    fn true_params(&self) -> alsa::Result<HwParams<'_>> {
        let params = HwParams::any(&self.pcm)?;
        params.set_rate_resample(false)?;
        Ok(params)
    }

    fn set_hardware(&self, wanted: &Format, access: Access) -> alsa::Result<Format> {
        let sample = FORMATS.iter().find(|(ours, _)| *ours == wanted.sample);
        let params = self.true_params()?;
        params.set_access(access)?;
        params.set_format(sample.map_or(pcm::Format::Unknown, |(_, theirs)| *theirs))?;
        params.set_channels(wanted.channels as u32)?;
        params.set_rate(wanted.rate, ValueOr::Nearest)?;
        params.set_period_size_near(wanted.period as pcm::Frames, ValueOr::Nearest)?;
        params.set_buffer_size_near(wanted.buffer as pcm::Frames)?;
        self.pcm.hw_params(&params)?;
        let (buffer, period) = self.pcm.get_params()?;
        Ok(Format {
            period: period as usize,
            buffer: buffer as usize,
            ..*wanted
        })
    }

    /// Returns whether timestamps are on the monotonic clock.
    fn set_software(&self) -> alsa::Result<bool> {
        let params = self.pcm.sw_params_current()?;
        params.set_start_threshold(params.get_boundary()?)?;
        self.pcm.sw_params(&params)?;
        params.set_tstamp_mode(true)?;
        Ok(params
            .set_tstamp_type(pcm::TstampType::Monotonic)
            .and_then(|()| self.pcm.sw_params(&params))
            .is_ok())
    }

    /// The delay by the kernel's own account, if that is to be had.
    fn stamped_status(
        &mut self,
        room: impl Fn(pcm::Frames) -> usize,
    ) -> Result<Option<Status>, Fault> {
        let before = self.now();
        let status = self.pcm.status()?;
        let after = self.now();
        let stamp = status.get_htstamp();
        let moved =
            (self.stamp_clock).local_time(stamp_clock::since_origin(stamp.tv_sec, stamp.tv_nsec));
        let is_fresh = (Span::ZERO..FRESH).contains(&(after - moved));
        let on_request = moved >= before;
        let is_good = is_fresh && status.get_state() == State::Running;
        Ok(is_good.then(|| Status {
            time: if on_request {
                moved
            } else {
                before.midpoint(after)
            },
            delay: frames(status.get_delay()) + self.unreported,
            room: room(status.get_avail()),
            dating: Dating::Stamped { moved, on_request },
        }))
    }

    fn write_piece(
        &mut self,
        frames: usize,
        size: usize,
        fill: &mut dyn FnMut(&mut [u8]),
    ) -> Result<usize, Fault> {
        let io = self.pcm.io_bytes();
        if self.bounce.is_empty() {
            self.pcm.avail_update()?;
            let mut offered = 0;
            let committed = io.mmap(frames, |area| {
                fill(area);
                offered = area.len() / size;
                offered
            })?;
            return if committed == offered {
                Ok(committed)
            } else {
                Err(Fault::Underrun)
            };
        }
        let length = (frames * size).min(self.bounce.len());
        fill(&mut self.bounce[..length]);
        let mut rest = &self.bounce[..length];
        while !rest.is_empty() {
            match io.writei(rest) {
                Ok(taken @ 1..) => rest = &rest[taken * size..],
                // It had room a moment ago. A restart keeps the count of frames right.
                Ok(0) => return Err(Fault::Underrun),
                Err(error) if error.errno() == libc::EAGAIN => return Err(Fault::Underrun),
                Err(error) => return Err(error.into()),
            }
        }
        Ok(length / size)
    }
}

impl Device for Alsa {
    fn capabilities(&self) -> Capabilities {
        let Ok(any) = self.true_params() else {
            return Capabilities::default();
        };
        let lowest = USUAL_RATES[0];
        let highest = USUAL_RATES[USUAL_RATES.len() - 1];
        let rates = match (
            any.test_rate(ODD_RATE),
            any.get_rate_min(),
            any.get_rate_max(),
        ) {
            (Ok(()), Ok(min), Ok(max)) => vec![min.max(lowest)..=max.min(highest)],
            _ => USUAL_RATES
                .iter()
                .filter(|&&rate| any.test_rate(rate).is_ok())
                .map(|&r| r..=r)
                .collect(),
        };
        Capabilities {
            formats: FORMATS
                .iter()
                .filter(|(_, theirs)| any.test_format(*theirs).is_ok())
                .map(|(ours, _)| *ours)
                .collect(),
            channels: (1..=MAX_CHANNELS)
                .filter(|&n| any.test_channels(n as u32).is_ok())
                .collect(),
            rates,
        }
    }

    fn configure(&mut self, wanted: &Format) -> io::Result<Setup> {
        if self.format.take().is_some() {
            // A device that is past stopping fails below, with a better reason.
            let _ = self.pcm.drop();
        }
        let mapped = (self.direction == Direction::Playback)
            .then(|| self.set_hardware(wanted, Access::MMapInterleaved).ok())
            .flatten();
        let mmap = mapped.is_some();
        let format = mapped
            .map_or_else(|| self.set_hardware(wanted, Access::RWInterleaved), Ok)
            .map_err(os_error)?;
        let monotonic = self.set_software().map_err(os_error)?;
        self.real_timestamps = monotonic && self.pcm.info().is_ok_and(|info| info.get_card() >= 0);
        self.bounce = vec![
            0;
            if mmap {
                0
            } else {
                format.period * format.frame_size()
            }
        ];
        self.format = Some(format);
        let (unreported, blind_spot) = self.chain().unreported(&self.pcm);
        self.unreported = unreported;
        let map = self.pcm.get_chmap().ok();
        Ok(Setup {
            mmap,
            positions: map.map(|map| channel_map::parse(&map.to_string())),
            blind_spot,
            wakes_slowly: chain::wakes_slowly(&self.pcm, &self.name),
            ..Setup::plain(format, "alsa")
        })
    }

    fn now(&self) -> LocalTime {
        monotonic::now()
    }

    fn reset(&mut self) -> Result<(), Fault> {
        if self.pcm.state() == State::Suspended
            && self
                .pcm
                .resume()
                .is_err_and(|error| error.errno() == libc::EAGAIN)
        {
            return Err(Fault::Suspended);
        }
        // After an underrun some plugins refuse this; `prepare` decides.
        let _ = self.pcm.drop();
        self.written = 0;
        self.unpaced_since = None;
        Ok(self.pcm.prepare()?)
    }

    fn start(&mut self) -> Result<(), Fault> {
        let format = self.format.ok_or(Fault::UNCONFIGURED)?;
        let before = self.now();
        self.pcm.start()?;
        let (room, delay) = self.pcm.avail_delay().unwrap_or((0, 1));
        // A real card that has got through all of it is in underrun, which is an error above.
        if room as usize >= format.buffer && delay == 0 && self.pcm.state() == State::Running {
            self.unpaced_since = Some(before);
        }
        Ok(())
    }

    fn status(&mut self) -> Result<Status, Fault> {
        let format = self.format.ok_or(Fault::UNCONFIGURED)?;
        if let Some(start) = self.unpaced_since {
            return absent::paced(&format, start, self.written);
        }
        let room = |available: pcm::Frames| (available as usize).min(format.buffer);
        if self.real_timestamps
            && let Some(status) = self.stamped_status(room)?
        {
            return Ok(status);
        }
        let room = room(self.pcm.avail()?);
        let before = self.now();
        let delay = frames(self.pcm.delay()?) + self.unreported;
        Ok(Status {
            time: before.midpoint(self.now()),
            delay,
            room,
            dating: Dating::Asked,
        })
    }

    fn write(&mut self, mut frames: usize, fill: &mut dyn FnMut(&mut [u8])) -> Result<(), Fault> {
        let size = self.format.ok_or(Fault::UNCONFIGURED)?.frame_size();
        while frames > 0 {
            let written = self.write_piece(frames, size, fill)?;
            if written == 0 {
                return Err(Fault::Underrun);
            }
            self.written += written as u64;
            frames -= written;
        }
        Ok(())
    }
}
