//! A connection to PipeWire, and a look at what it has.

use std::cell::{Cell, RefCell};
use std::io;
use std::rc::Rc;
use std::time::Duration;

use pipewire::context::ContextRc;
use pipewire::core::CoreRc;
use pipewire::loop_::Timeout;
use pipewire::main_loop::MainLoopRc;
use pipewire::properties::properties;
use pipewire::types::ObjectType;

use crate::system::monotonic;
use crate::timing::Span;

/// How long the server may take to answer.
pub const PATIENCE: Span = Span::from_secs(3);

pub struct Node {
    pub name: String,
    pub description: String,
    /// What else it can be asked for by.
    numbers: [String; 2],
}

impl Node {
    pub fn is_called(&self, name: &str) -> bool {
        self.name == name || self.numbers.iter().any(|number| number == name)
    }
}

#[derive(Default)]
pub struct Census {
    pub outputs: Vec<Node>,
    pub inputs: Vec<Node>,
    /// The names of the applications that are connected.
    pub clients: Vec<String>,
}

pub struct Server {
    pub core: CoreRc,
    pub main_loop: MainLoopRc,
}

impl Server {
    /// Without a `remote`, it is the user's own.
    pub fn connect(remote: Option<&str>) -> io::Result<Self> {
        pipewire::init();
        let main_loop = MainLoopRc::new(None).map_err(io::Error::other)?;
        let context = ContextRc::new(&main_loop, None).map_err(io::Error::other)?;
        let core = context.connect_rc(remote.map(|name| properties! { "remote.name" => name }));
        let absent = |_| {
            let why = match remote {
                Some(name) => format!(
                    "there is no PipeWire server '{name}', and an output of that name is pipewire:NODE={name}"
                ),
                None => "PipeWire is not running".to_owned(),
            };
            io::Error::new(io::ErrorKind::ConnectionRefused, why)
        };
        Ok(Self {
            core: core.map_err(absent)?,
            main_loop,
        })
    }

    pub fn census(&self) -> io::Result<Census> {
        let census = Rc::new(RefCell::new(Census::default()));
        let counted = census.clone();
        let registry = self.core.get_registry().map_err(io::Error::other)?;
        let listener = registry.add_listener_local().global(move |global| {
            let text = |key: &str| Some(global.props?.get(key)?.to_owned());
            let mut census = counted.borrow_mut();
            if global.type_ == ObjectType::Client {
                census.clients.extend(text("application.name"));
            }
            let class = text("media.class").unwrap_or_default();
            if global.type_ == ObjectType::Node
                && class.starts_with("Audio/")
                && let Some(name) = text("node.name")
            {
                let nodes = match class.starts_with("Audio/Source") {
                    true => &mut census.inputs,
                    false => &mut census.outputs,
                };
                nodes.push(Node {
                    description: text("node.description").unwrap_or_else(|| name.clone()),
                    numbers: [
                        global.id.to_string(),
                        text("object.serial").unwrap_or_default(),
                    ],
                    name,
                });
            }
        });
        let _counting = listener.register();

        let is_done = Rc::new(Cell::new(false));
        let done = is_done.clone();
        let listener = self.core.add_listener_local();
        let _waiting = listener.done(move |_, _| done.set(true)).register();
        self.core.sync(0).map_err(io::Error::other)?;
        let deadline = monotonic::now() + PATIENCE;
        while !is_done.get() {
            if monotonic::now() > deadline {
                return Err(io::Error::new(
                    io::ErrorKind::TimedOut,
                    "PipeWire does not answer",
                ));
            }
            let round = Timeout::Finite(Duration::from_millis(100));
            self.main_loop.loop_().iterate(round);
        }
        Ok(census.take())
    }
}
