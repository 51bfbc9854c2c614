//! The page's files, which are built into the program.

macro_rules! built_in {
    ($name:literal, $kind:literal) => {
        (
            concat!("/", $name),
            concat!($kind, "; charset=utf-8"),
            include_str!($name),
        )
    };
}

/// Each with its path and its type.
pub const FILES: [(&str, &str, &str); 14] = [
    ("/", "text/html; charset=utf-8", include_str!("index.html")),
    built_in!("page.css", "text/css"),
    built_in!("icon.svg", "image/svg+xml"),
    built_in!("api.js", "text/javascript"),
    built_in!("calibration.js", "text/javascript"),
    built_in!("capture.js", "text/javascript"),
    built_in!("dom.js", "text/javascript"),
    built_in!("graph.js", "text/javascript"),
    built_in!("main.js", "text/javascript"),
    built_in!("recorder.js", "text/javascript"),
    built_in!("settings.js", "text/javascript"),
    built_in!("timing.js", "text/javascript"),
    built_in!("walk.js", "text/javascript"),
    built_in!("zones.js", "text/javascript"),
];
