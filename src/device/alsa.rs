//! A playback device of ALSA, which also reaches PulseAudio and PipeWire.

use std::ffi::CString;
use std::io;

use alsa::pcm::{self, Access, ChmapPosition, HwParams, PCM, State};
use alsa::{Direction, ValueOr};
use gst_audio::{AudioChannelPosition, AudioFormat};

use crate::playout::device::{Capabilities, Device, Fault, Format, MAX_CHANNELS, Setup, Status};
use crate::system::monotonic;
use crate::timing::{LocalTime, Span};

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
    format: Option<Format>,
    /// For devices without mmap; empty for the others.
    bounce: Vec<u8>,
    /// Only a kernel driver stamps its position; plugins give the time of the call.
    real_timestamps: bool,
    written: u64,
    /// When a device that takes any amount at once, such as `null`, was started.
    unpaced_since: Option<LocalTime>,
}

impl Alsa {
    pub fn open(name: &str) -> io::Result<Self> {
        // Without the flag, opening a busy device would wait for it.
        let pcm = PCM::open(&CString::new(name)?, Direction::Playback, true)
            .map_err(|error| io::Error::from_raw_os_error(error.errno()))?;
        Ok(Self {
            pcm,
            format: None,
            bounce: Vec::new(),
            real_timestamps: false,
            written: 0,
            unpaced_since: None,
        })
    }

    fn set_hardware(&self, wanted: &Format, access: Access) -> alsa::Result<Format> {
        let sample = FORMATS.iter().find(|(ours, _)| *ours == wanted.sample);
        let params = HwParams::any(&self.pcm)?;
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

    fn positions(&self) -> Option<Vec<AudioChannelPosition>> {
        let position = |position: ChmapPosition| match position {
            ChmapPosition::FL => Some(AudioChannelPosition::FrontLeft),
            ChmapPosition::FR => Some(AudioChannelPosition::FrontRight),
            ChmapPosition::FC => Some(AudioChannelPosition::FrontCenter),
            ChmapPosition::LFE => Some(AudioChannelPosition::Lfe1),
            ChmapPosition::RL => Some(AudioChannelPosition::RearLeft),
            ChmapPosition::RR => Some(AudioChannelPosition::RearRight),
            ChmapPosition::RC => Some(AudioChannelPosition::RearCenter),
            ChmapPosition::SL => Some(AudioChannelPosition::SideLeft),
            ChmapPosition::SR => Some(AudioChannelPosition::SideRight),
            _ => None,
        };
        Vec::from(&self.pcm.get_chmap().ok()?)
            .into_iter()
            .map(position)
            .collect()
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
        let Ok(any) = HwParams::any(&self.pcm) else {
            return Capabilities {
                formats: Vec::new(),
                rates: Vec::new(),
                channels: Vec::new(),
            };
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
                .map(|f| f.0)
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
        let (format, mmap) = (self
            .set_hardware(wanted, Access::MMapInterleaved)
            .map(|format| (format, true)))
        .or_else(|_| {
            self.set_hardware(wanted, Access::RWInterleaved)
                .map(|format| (format, false))
        })
        .map_err(io::Error::other)?;
        let monotonic = self.set_software().map_err(io::Error::other)?;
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
        Ok(Setup {
            format,
            mmap,
            positions: self.positions(),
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
        let format = self.format.ok_or(Fault::Failed(libc::EBADFD))?;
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
        let format = self.format.ok_or(Fault::Failed(libc::EBADFD))?;
        if let Some(start) = self.unpaced_since {
            let time = self.now();
            let delay =
                self.written as i64 - ((time - start).seconds() * f64::from(format.rate)) as i64;
            let room = usize::try_from(delay).map_err(|_| Fault::Underrun)?;
            return Ok(Status {
                time,
                delay,
                room: format.buffer.saturating_sub(room),
            });
        }
        let room = (self.pcm.avail()? as usize).min(format.buffer);
        if self.real_timestamps {
            let status = self.pcm.status()?;
            let time = monotonic::from_timespec(status.get_htstamp());
            if status.get_state() == State::Running
                && (Span::ZERO..FRESH).contains(&(self.now() - time))
            {
                return Ok(Status {
                    time,
                    delay: frames(status.get_delay()),
                    room,
                });
            }
        }
        let before = self.now();
        let delay = frames(self.pcm.delay()?);
        Ok(Status {
            time: before.midpoint(self.now()),
            delay,
            room,
        })
    }

    fn write(&mut self, mut frames: usize, fill: &mut dyn FnMut(&mut [u8])) -> Result<(), Fault> {
        let size = self.format.ok_or(Fault::Failed(libc::EBADFD))?.frame_size();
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
