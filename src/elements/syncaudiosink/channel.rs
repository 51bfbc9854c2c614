//! One channel of the stream, as a child of the sink with a volume of its own.

use gst::glib;
use gst::prelude::*;
use gst::subclass::prelude::*;

glib::wrapper! {
    pub struct Channel(ObjectSubclass<imp::Channel>) @extends gst::Object;
}

/// A channel while it belongs to a sink, which must drop this before it goes.
pub struct Child(Channel);

impl Child {
    pub fn new(sink: &gst_base::BaseSink, number: usize) -> Self {
        let channel: Channel = glib::Object::builder()
            .property("name", format!("channel{number}"))
            .build();
        // SAFETY: the reference that this returns is kept until `drop` has unset the parent.
        Self(unsafe { channel.set_parent(sink) }.expect("a new object has no parent"))
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        if let Some(sink) = self.0.parent() {
            // SAFETY: it is the parent that `new` set.
            unsafe { self.0.unset_parent(&sink) }.expect("it is the parent");
        }
    }
}

impl std::ops::Deref for Child {
    type Target = Channel;

    fn deref(&self) -> &Channel {
        &self.0
    }
}

impl Channel {
    pub fn volume(&self) -> f64 {
        *self.imp().volume.lock().unwrap()
    }
}

mod imp {
    use std::sync::Mutex;

    use once_cell::sync::Lazy;

    use super::*;
    use crate::elements::common::element::checked;
    use crate::elements::syncaudiosink::properties;

    pub struct Channel {
        pub volume: Mutex<f64>,
    }

    #[glib::object_subclass]
    impl ObjectSubclass for Channel {
        const NAME: &'static str = "GstSyncAudioSinkChannel";
        type Type = super::Channel;
        type ParentType = gst::Object;

        fn new() -> Self {
            Self {
                volume: Mutex::new(1.0),
            }
        }
    }

    impl ObjectImpl for Channel {
        fn properties() -> &'static [glib::ParamSpec] {
            static PROPERTIES: Lazy<[glib::ParamSpec; 1]> =
                Lazy::new(|| [properties::volume_spec()]);
            &*PROPERTIES
        }

        fn set_property(&self, _id: usize, value: &glib::Value, _pspec: &glib::ParamSpec) {
            *self.volume.lock().unwrap() = checked(value);
        }

        fn property(&self, _id: usize, _pspec: &glib::ParamSpec) -> glib::Value {
            self.obj().volume().into()
        }
    }

    impl GstObjectImpl for Channel {}
}
