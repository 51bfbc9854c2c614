//! An output of our own in PipeWire's graph, which other programs can play into.

use std::io;

use pipewire::properties::properties;
use pipewire::spa::{self, pod};
use pipewire::stream::{Stream, StreamBox, StreamFlags, StreamState};

use super::format;
use super::server::Server;

const CHANNELS: usize = 2;
const FRAME_SIZE: usize = CHANNELS * size_of::<f32>();

/// Hands `deliver` what is played, as stereo floats, until PipeWire goes away.
pub fn offer_output(name: &str, rate: u32, deliver: impl Fn(&[u8]) + 'static) -> io::Result<()> {
    let server = Server::connect(None)?;
    let properties = properties! {
        "media.type" => "Audio",
        "media.class" => "Audio/Sink",
        "node.name" => name,
        "node.description" => name,
        "node.virtual" => "true",
        // With no card in its part of the graph, something else must keep time.
        "node.want-driver" => "true",
    };
    let stream = StreamBox::new(&server.core, name, properties).map_err(io::Error::other)?;
    let main_loop = server.main_loop.clone();
    let take = move |stream: &Stream, (): &mut ()| {
        while let Some(mut buffer) = stream.dequeue_buffer() {
            let played = buffer.datas_mut().first_mut().and_then(|data| {
                let start = data.chunk().offset() as usize;
                let size = data.chunk().size() as usize / FRAME_SIZE * FRAME_SIZE;
                data.data()?.get(start..)?.get(..size)
            });
            deliver(played.unwrap_or_default());
        }
    };
    let listener = stream.add_local_listener().process(take);
    let listener = listener.state_changed(move |_, (), _, state| {
        if matches!(state, StreamState::Error(_) | StreamState::Unconnected) {
            main_loop.quit();
        }
    });
    let _listening = listener.register().map_err(io::Error::other)?;
    let parameter = format::parameter(rate, CHANNELS)?;
    let mut parameters = Vec::from_iter(pod::Pod::from_bytes(&parameter));
    let flags = StreamFlags::AUTOCONNECT | StreamFlags::MAP_BUFFERS;
    (stream.connect(spa::utils::Direction::Input, None, flags, &mut parameters))
        .map_err(io::Error::other)?;
    server.main_loop.run();
    Ok(())
}
