//! The calls into the base classes that the bindings do not cover.

use std::sync::{Arc, OnceLock};

use gst::glib::translate::{
    Borrowed, FromGlib, IntoGlib, ToGlibPtr, from_glib_borrow, try_from_glib,
};
use gst::glib::{self, ffi::gboolean};
use gst::prelude::*;
use gst::subclass::prelude::*;
use gst_audio::ffi::{
    GstAudioBaseSink, GstAudioBaseSinkClass, GstAudioRingBuffer, GstAudioRingBufferSpec,
};

use super::playback::Playback;
use super::session::Sizes;
use crate::elements::common::element::guarded;
use crate::timing::Span;

glib::wrapper! {
    pub struct AudioRingBuffer(Object<GstAudioRingBuffer, gst_audio::ffi::GstAudioRingBufferClass>) @extends gst::Object;

    match fn {
        type_ => || gst_audio::ffi::gst_audio_ring_buffer_get_type(),
    }
}

// SAFETY: GstAudioRingBuffer locks itself, like every GstObject.
unsafe impl Send for AudioRingBuffer {}
unsafe impl Sync for AudioRingBuffer {}

glib::wrapper! {
    /// Gives the base class its hold on the device: open, acquire, release and close.
    ///
    /// The samples are in [`crate::playout`]. The stock ring has whole samples in fixed slots, which
    /// is what this sink exists to avoid.
    pub struct Ring(ObjectSubclass<RingImp>) @extends AudioRingBuffer, gst::Object;
}

#[derive(Default)]
pub struct RingImp {
    playback: OnceLock<Arc<Playback>>,
}

#[glib::object_subclass]
impl ObjectSubclass for RingImp {
    const NAME: &'static str = "GstAudioSyncRingBuffer";
    type Type = Ring;
    type ParentType = AudioRingBuffer;
}

impl ObjectImpl for RingImp {}
impl GstObjectImpl for RingImp {}

// SAFETY: each function that is set has the signature of its slot.
unsafe impl IsSubclassable<RingImp> for AudioRingBuffer {
    fn class_init(class: &mut glib::Class<Self>) {
        Self::parent_class_init::<RingImp>(class);
        let class = class.as_mut();
        class.open_device = Some(open_device);
        class.close_device = Some(close_device);
        class.acquire = Some(acquire);
        class.release = Some(release);
    }
}

/// # Safety
/// `ring` must be a [`Ring`] whose lock is held, as it is in its own functions.
unsafe fn with_sink(
    ring: *mut GstAudioRingBuffer,
    call: impl FnOnce(&Playback, &gst_base::BaseSink) -> bool,
) -> gboolean {
    // SAFETY: only `create_ringbuffer` makes a ring, and its parent outlives these calls.
    let (ring, parent): (Borrowed<AudioRingBuffer>, Borrowed<gst::Object>) = unsafe {
        (
            from_glib_borrow(ring),
            from_glib_borrow((*ring).object.parent),
        )
    };
    let playback = ring
        .downcast_ref::<Ring>()
        .and_then(|ring| ring.imp().playback.get());
    let own = playback.zip(parent.downcast_ref());
    let succeeded = own.and_then(|(playback, sink)| guarded(sink, || call(playback, sink)));
    succeeded.unwrap_or(false).into_glib()
}

unsafe extern "C" fn open_device(ring: *mut GstAudioRingBuffer) -> gboolean {
    // SAFETY: called by the ring's base class.
    unsafe { with_sink(ring, Playback::open) }
}

unsafe extern "C" fn close_device(ring: *mut GstAudioRingBuffer) -> gboolean {
    // SAFETY: called by the ring's base class.
    unsafe { with_sink(ring, Playback::close) }
}

unsafe extern "C" fn release(ring: *mut GstAudioRingBuffer) -> gboolean {
    // SAFETY: called by the ring's base class.
    unsafe { with_sink(ring, Playback::release) }
}

unsafe extern "C" fn acquire(
    ring: *mut GstAudioRingBuffer,
    spec: *mut GstAudioRingBufferSpec,
) -> gboolean {
    // SAFETY: called by the ring's base class, with a filled-in spec.
    unsafe {
        let caps: Borrowed<gst::Caps> = from_glib_borrow((*spec).caps);
        let sizes = Sizes {
            ring: Span::from_micros(1) * (*spec).buffer_time as i64,
            segment: Span::from_micros(1) * (*spec).latency_time as i64,
        };
        with_sink(ring, |playback, sink| playback.acquire(sink, &caps, sizes))
    }
}

unsafe extern "C" fn create_ringbuffer<T>(sink: *mut GstAudioBaseSink) -> *mut GstAudioRingBuffer
where
    T: ObjectSubclass + AsRef<Arc<Playback>>,
{
    // SAFETY: this is a function of `T`'s class, so `sink` is an instance of it.
    let imp = unsafe { &*sink.cast::<T::Instance>() }.imp();
    let ring = glib::Object::new::<Ring>();
    ring.imp().playback.get_or_init(|| imp.as_ref().clone());
    let ring: AudioRingBuffer = ring.upcast();
    let ring: *mut GstAudioRingBuffer = ring.to_glib_full();
    // SAFETY: the reference is the only one left, and the caller sinks it.
    unsafe { glib::gobject_ffi::g_object_force_floating(ring.cast()) };
    ring
}

pub fn install_ring<T>(class: &mut T::Class)
where
    T: ObjectSubclass<ParentType = gst_audio::AudioBaseSink> + AsRef<Arc<Playback>>,
{
    // SAFETY: a subclass's class structure starts with its parent's.
    unsafe {
        (*std::ptr::from_mut(class).cast::<GstAudioBaseSinkClass>()).create_ringbuffer =
            Some(create_ringbuffer::<T>)
    };
}

pub trait Preroll:
    ObjectSubclass<ParentType = gst_audio::AudioBaseSink, Type: IsA<gst::Element>>
{
    /// Called with the first buffer after a start, a pause or a flush, before the state change ends.
    fn preroll(&self);
}

unsafe extern "C" fn on_preroll<T: Preroll>(
    sink: *mut gst_base::ffi::GstBaseSink,
    buffer: *mut gst::ffi::GstBuffer,
) -> gst::ffi::GstFlowReturn {
    // SAFETY: this is a function of `T`'s class, so `sink` is an instance of it, and the parent's
    // class starts with the base sink's.
    unsafe {
        let imp = (*sink.cast::<T::Instance>()).imp();
        guarded(&*imp.obj(), || imp.preroll());
        let parent = T::type_data().as_ref().parent_class();
        let parent = (*parent.cast::<gst_base::ffi::GstBaseSinkClass>()).preroll;
        parent.map_or(gst::ffi::GST_FLOW_OK, |preroll| preroll(sink, buffer))
    }
}

pub fn install_preroll<T: Preroll>(class: &mut T::Class) {
    // SAFETY: a subclass's class structure starts with its parent's.
    let class =
        unsafe { &mut *std::ptr::from_mut(class).cast::<gst_base::ffi::GstBaseSinkClass>() };
    class.preroll = Some(on_preroll::<T>);
}

/// The base class's own handlers on the sink pad, which let pulled audio take the pushed path.
#[derive(Clone, Copy)]
pub struct PushHandlers {
    activate_mode: gst::ffi::GstPadActivateModeFunction,
    chain: gst::ffi::GstPadChainFunction,
}

impl PushHandlers {
    /// Must be called before the pad's functions are replaced.
    pub fn of(pad: &gst::Pad) -> Self {
        // SAFETY: the element is under construction, so nothing else uses the pad.
        let pad = unsafe { &*pad.as_ptr() };
        Self {
            activate_mode: pad.activatemodefunc,
            chain: pad.chainfunc,
        }
    }

    /// Starts or stops the base class as if the pad were in push mode.
    pub fn activate(self, sink: &gst_base::BaseSink, active: bool) -> bool {
        let raw = sink.as_ptr();
        // SAFETY: the function is the base class's own, called with its own pad during activation.
        // Its `activate` function, which ours replaces, clears `flushing` under the same lock.
        self.activate_mode.is_some_and(|activate| unsafe {
            if active {
                glib::ffi::g_mutex_lock(&raw mut (*raw).preroll_lock);
                (*raw).flushing = false.into_glib();
                glib::ffi::g_mutex_unlock(&raw mut (*raw).preroll_lock);
            }
            bool::from_glib(activate(
                (*raw).sinkpad,
                raw.cast(),
                gst::ffi::GST_PAD_MODE_PUSH,
                active.into_glib(),
            ))
        })
    }

    /// Must be called from the pad's task, which holds the stream lock.
    pub fn chain(
        self,
        sink: &gst_base::BaseSink,
        buffer: gst::Buffer,
    ) -> Result<gst::FlowSuccess, gst::FlowError> {
        let raw = sink.as_ptr();
        let chain = self.chain.ok_or(gst::FlowError::NotSupported)?;
        // SAFETY: as above; the function takes over the reference to the buffer.
        unsafe { try_from_glib(chain((*raw).sinkpad, raw.cast(), buffer.to_glib_full())) }
    }
}
