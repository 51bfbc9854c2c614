//! A PipeWire stream, with the thread that owns it.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};

use pipewire::properties::{PropertiesBox, properties};
use pipewire::spa::{self, pod};
use pipewire::stream::{StreamBox, StreamFlags, StreamState};

use super::queue::{Cycle, Drainer, MAX_QUANTUM};
use super::server::Server;
use super::{Target, format};
use crate::playout::device::Format;
use crate::system::stamp_clock::StampClock;
use crate::timing::Span;

/// A shorter period than this was chosen on purpose, so the graph is asked to go along.
const USUAL_PERIOD: Span = Span::from_millis(9);

pub struct Stream {
    stop: pipewire::channel::Sender<()>,
    thread: Option<JoinHandle<()>>,
    is_lost: Arc<AtomicBool>,
}

impl Stream {
    /// `preferred_rate` is what the graph switches to, if it is free to.
    pub fn start(
        target: &Target,
        format: Format,
        preferred_rate: u32,
        drainer: Drainer,
    ) -> io::Result<Self> {
        let (stop, stopped) = pipewire::channel::channel();
        let (tell, told) = mpsc::channel();
        let is_lost = Arc::<AtomicBool>::default();
        let job = Job {
            target: target.clone(),
            format,
            preferred_rate,
            is_lost: is_lost.clone(),
        };
        let run = move || {
            let connected = || drop(tell.send(Ok(())));
            if let Err(why) = job.run(drainer, stopped, connected) {
                let _ = tell.send(Err(why));
            }
        };
        let thread = thread::Builder::new().name("syncaudio-pw".to_owned());
        let stream = Self {
            stop,
            thread: Some(thread.spawn(run)?),
            is_lost,
        };
        told.recv().map_err(io::Error::other)??;
        Ok(stream)
    }

    pub fn is_lost(&self) -> bool {
        self.is_lost.load(Ordering::Relaxed)
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        // Either fails only if the thread has ended already.
        let _ = self.stop.send(());
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

struct Job {
    target: Target,
    format: Format,
    preferred_rate: u32,
    is_lost: Arc<AtomicBool>,
}

impl Job {
    fn properties(&self) -> PropertiesBox {
        let Format { period, rate, .. } = self.format;
        let mut properties = properties! {
            "media.type" => "Audio",
            "media.category" => "Playback",
            "media.role" => "Music",
            "node.rate" => format!("1/{}", self.preferred_rate),
        };
        if Span::of_frames(period as i64, rate) < USUAL_PERIOD {
            properties.insert("node.latency", format!("{period}/{rate}"));
        }
        if let Some(node) = &self.target.node {
            properties.insert("target.object", node.as_str());
            // Otherwise the sound of an unplugged speaker would move to another room.
            properties.insert("node.dont-reconnect", "true");
        }
        properties
    }

    fn run(
        &self,
        drainer: Drainer,
        stopped: pipewire::channel::Receiver<()>,
        connected: impl FnOnce(),
    ) -> io::Result<()> {
        let server = Server::connect(self.target.remote.as_deref())?;
        let stream = StreamBox::new(&server.core, "syncaudiosink", self.properties());
        let stream = stream.map_err(io::Error::other)?;
        let is_lost = self.is_lost.clone();
        let watch = stream
            .add_local_listener::<()>()
            .state_changed(move |_, (), _, state| {
                if matches!(state, StreamState::Error(_) | StreamState::Unconnected) {
                    is_lost.store(true, Ordering::Relaxed);
                }
            });
        let _watching = watch.register().map_err(io::Error::other)?;
        // A listener of its own, since it is called from another thread.
        let serve = stream
            .add_local_listener_with_user_data((drainer, StampClock::monotonic()))
            .process(serve);
        let _serving = serve.register().map_err(io::Error::other)?;

        let parameter = format::parameter(self.format.rate, self.format.channels)?;
        let mut parameters = Vec::from_iter(pod::Pod::from_bytes(&parameter));
        let flags = StreamFlags::AUTOCONNECT | StreamFlags::MAP_BUFFERS | StreamFlags::RT_PROCESS;
        (stream.connect(spa::utils::Direction::Output, None, flags, &mut parameters))
            .map_err(io::Error::other)?;
        let main_loop = server.main_loop.clone();
        let _stopping = stopped.attach(server.main_loop.loop_(), move |()| main_loop.quit());
        connected();
        server.main_loop.run();
        // The real-time thread must be done with the listeners before they go.
        stream.disconnect().map_err(io::Error::other)
    }
}

/// One cycle, in PipeWire's real-time thread.
fn serve(stream: &pipewire::stream::Stream, (drainer, clock): &mut (Drainer, StampClock)) {
    let Some((time, mut buffer)) = stream.time().ok().zip(stream.dequeue_buffer()) else {
        return;
    };
    let requested = (buffer.requested() as usize).min(MAX_QUANTUM);
    let Some(data) = buffer.datas_mut().first_mut() else {
        return;
    };
    let stride = drainer.frame_size;
    let bytes = data.data().unwrap_or_default();
    let size = requested.min(bytes.len() / stride) * stride;
    let cycle = Cycle {
        time: clock.local_time(Span::from_nanos(time.now())),
        ticks: time.ticks(),
        rate: time.rate().denom / time.rate().num.max(1),
        delay: time.delay() + time.buffered() as i64,
    };
    if size > 0 && cycle.rate > 0 {
        drainer.serve(cycle, &mut bytes[..size]);
    } else {
        bytes[..size].fill(0);
    }
    let chunk = data.chunk_mut();
    *chunk.offset_mut() = 0;
    *chunk.stride_mut() = stride as i32;
    *chunk.size_mut() = size as u32;
}
