//! What every example does to start and run a pipeline.

use std::sync::OnceLock;

use anyhow::{Result, anyhow, bail};
use gst::prelude::*;

pub fn launch(description: &str) -> Result<gst::Pipeline> {
    gst::init()?;
    // A program that finds the plugin through GST_PLUGIN_PATH needs no such call.
    static REGISTERED: OnceLock<Result<(), gst::glib::BoolError>> = OnceLock::new();
    REGISTERED
        .get_or_init(gstaudiosync::plugin_register_static)
        .clone()?;
    gst::parse::launch(description)?
        .downcast()
        .map_err(|_| anyhow!("that is not a pipeline"))
}

/// Plays to the end, and shows `observe` each element message.
pub fn run(
    pipeline: &gst::Pipeline,
    mut observe: impl FnMut(&gst::StructureRef) -> Result<()>,
) -> Result<()> {
    // A failure comes as an error message too, which says more.
    let _ = pipeline.set_state(gst::State::Playing);
    let bus = pipeline.bus().expect("a pipeline has a bus");
    let mut watch = || {
        for message in bus.iter_timed(gst::ClockTime::NONE) {
            match message.view() {
                gst::MessageView::Eos(_) => break,
                gst::MessageView::Error(error) => bail!(error.error()),
                gst::MessageView::Warning(warning) => eprintln!("{}", warning.error()),
                // It fails while an element is still starting, which then asks again.
                gst::MessageView::Latency(_) => drop(pipeline.recalculate_latency()),
                gst::MessageView::Element(element) => {
                    element.structure().map_or(Ok(()), &mut observe)?
                }
                _ => {}
            }
        }
        Ok(())
    };
    let outcome = watch();
    pipeline.set_state(gst::State::Null)?;
    outcome
}
