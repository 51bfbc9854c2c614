//! Takes each source's audio when it is due, and hands that of one to the pipeline.

use std::sync::{Arc, Mutex};

use super::deck::Piece;
use super::inlet::{Inlet, News, Tell};
use super::switch::{Passage, Switch};
use crate::dsp::pcm;
use crate::dsp::random::Random;
use crate::elements::common::element::clock_time;
use crate::stream::CHANNELS;
use crate::timing::Span;

/// What all feeders share.
pub struct Output {
    element: gst_app::AppSrc,
    switch: Switch,
    rate: u32,
    random: Random,
    /// Of the last buffer.
    end: Span,
    /// The sources that have not ended.
    unfinished: usize,
}

impl Output {
    /// There is a threshold of silence for each source.
    pub fn new(element: gst_app::AppSrc, thresholds: Vec<f64>, rate: u32) -> Self {
        let mut output = Self {
            element,
            unfinished: thresholds.len(),
            switch: Switch::new(thresholds.into_iter(), rate),
            rate,
            random: Random::new(1),
            end: Span::ZERO,
        };
        // The sink answers speakers only once it knows the format.
        output.push(Piece {
            time: Span::ZERO,
            samples: vec![0.0; CHANNELS],
            is_coarse: true,
            title: None,
        });
        output
    }

    fn push(&mut self, mut piece: Piece) {
        let (format, size) = match piece.is_coarse {
            true => (gst_audio::AUDIO_FORMAT_S16, size_of::<i16>()),
            false => (gst_audio::AUDIO_FORMAT_F32, size_of::<f32>()),
        };
        let mut bytes = vec![0; piece.samples.len() * size];
        pcm::encode_dithered(format, &mut piece.samples, &mut bytes, &mut self.random);
        let length = Span::of_frames((piece.samples.len() / CHANNELS) as i64, self.rate);
        let mut buffer = gst::Buffer::from_mut_slice(bytes);
        buffer.make_mut().set_pts(clock_time(piece.time));
        buffer.make_mut().set_duration(clock_time(length));
        let last_end = std::mem::replace(&mut self.end, piece.time + length);
        if (piece.time - last_end).abs() > Span::from_micros(1) {
            buffer.make_mut().set_flags(gst::BufferFlags::DISCONT);
        }
        let caps = gst_audio::AudioCapsBuilder::new_interleaved().format(format);
        let caps = caps
            .rate(self.rate as i32)
            .channels(CHANNELS as i32)
            .build();
        let sample = gst::Sample::builder().buffer(&buffer).caps(&caps).build();
        // It fails only while the pipeline stops.
        let _ = self.element.push_sample(&sample);
    }
}

pub struct Feeder {
    pub number: usize,
    /// Whether the user is told when it takes over.
    pub is_named: bool,
    pub inlet: Arc<Inlet>,
    pub output: Arc<Mutex<Output>>,
    pub tell: Tell,
}

impl Feeder {
    pub fn run(self) {
        /// After a stall, so much is not even offered to the sink.
        const HOPELESS: Span = Span::SECOND;
        while let Some(piece) = self.inlet.next() {
            let mut output = self.output.lock().unwrap();
            let Some(Passage {
                mut piece,
                takes_over,
            }) = output.switch.pass(self.number, piece)
            else {
                continue;
            };
            let name = (takes_over && self.is_named).then(|| format!("from '{}'", self.inlet.name));
            let title = piece.title.take();
            if !piece.samples.is_empty() && self.inlet.now() - piece.time < HOPELESS {
                output.push(piece);
            }
            drop(output);
            name.into_iter()
                .chain(title)
                .for_each(|text| (self.tell)(News::Playing(text)));
        }
        let mut output = self.output.lock().unwrap();
        output.unfinished -= 1;
        if output.unfinished == 0 {
            // It fails only while the pipeline stops.
            let _ = output.element.end_of_stream();
        }
    }
}
