//! The few shapes of SVG that a graph needs. Lengths are in pixels, from the top left.

use std::fmt::Write;

use unicode_width::UnicodeWidthChar;

/// The family that is part of the program, for PNG.
const FONT: &str = "'DejaVu Sans', Verdana, sans-serif";
/// How far the baseline lies below the middle of a line of text, in font sizes.
const BASELINE: f64 = 0.35;

#[derive(Clone, Copy)]
pub struct Spot {
    pub x: f64,
    pub y: f64,
}

pub fn spot(x: f64, y: f64) -> Spot {
    Spot { x, y }
}

#[derive(Clone, Copy)]
pub struct Area {
    pub left: f64,
    pub top: f64,
    pub right: f64,
    pub bottom: f64,
}

#[derive(Clone, Copy)]
pub struct Pen {
    /// As 0xrrggbb.
    pub colour: u32,
    pub width: f64,
    pub opacity: f64,
    pub dashed: bool,
}

impl Pen {
    pub const fn new(colour: u32, width: f64) -> Self {
        Self {
            colour,
            width,
            opacity: 1.0,
            dashed: false,
        }
    }
}

#[derive(Clone, Copy)]
pub struct Font {
    pub size: f64,
    pub colour: u32,
}

impl Font {
    /// An estimate on the wide side, since the viewer chooses the font.
    pub fn width(self, text: &str) -> f64 {
        let width = |character: char| match character {
            ' ' | '.' | ',' | ':' | 'i' | 'j' | 'l' => 0.35,
            'm' | 'w' | 'M' | 'W' | '%' | '@' => 1.0,
            _ if character.is_uppercase() => 0.78,
            _ if character.width() == Some(2) => 1.05,
            _ => 0.64,
        };
        self.size * text.chars().map(width).sum::<f64>()
    }

    /// `text`, with its end left out if it is wider than `room`.
    pub fn shorten(self, text: &str, room: f64) -> String {
        if self.width(text) <= room {
            return text.to_owned();
        }
        let starts = text
            .char_indices()
            .map(|(end, _)| format!("{}…", &text[..end]));
        let fitting = starts.take_while(|start| self.width(start) <= room);
        fitting.last().unwrap_or_default()
    }
}

/// The part of a text that lies at its spot.
#[derive(Clone, Copy)]
pub enum Anchor {
    Start,
    Middle,
    End,
    /// The middle of a text that runs upwards.
    Upright,
}

#[derive(Default)]
pub struct Svg(String);

impl Svg {
    fn add(&mut self, element: std::fmt::Arguments) {
        writeln!(self.0, "{element}").expect("a string takes anything");
    }

    pub fn line(&mut self, spots: impl IntoIterator<Item = Spot>, pen: Pen) {
        let points: Vec<String> = (spots.into_iter())
            .map(|Spot { x, y }| format!("{x:.1},{y:.1}"))
            .collect();
        self.add(format_args!(
            r##"<polyline points="{}" fill="none" stroke="#{:06x}" stroke-width="{}" stroke-opacity="{}" stroke-dasharray="{}"/>"##,
            points.join(" "),
            pen.colour,
            pen.width,
            pen.opacity,
            if pen.dashed { "4 5" } else { "none" },
        ));
    }

    pub fn dot(&mut self, Spot { x, y }: Spot, radius: f64, colour: u32) {
        self.add(format_args!(
            r##"<circle cx="{x:.1}" cy="{y:.1}" r="{radius}" fill="#{colour:06x}"/>"##
        ));
    }

    pub fn text(&mut self, text: &str, Spot { x, y }: Spot, anchor: Anchor, font: Font) {
        let placing = match anchor {
            Anchor::Start => String::new(),
            Anchor::Middle => r#" text-anchor="middle""#.to_owned(),
            Anchor::End => r#" text-anchor="end""#.to_owned(),
            Anchor::Upright => {
                format!(r#" text-anchor="middle" transform="rotate(-90 {x:.1} {y:.1})""#)
            }
        };
        let text = (text.replace('&', "&amp;"))
            .replace('<', "&lt;")
            .replace('>', "&gt;");
        self.add(format_args!(
            r##"<text x="{x:.1}" y="{:.1}" font-size="{}" fill="#{:06x}"{placing}>{text}</text>"##,
            y + BASELINE * font.size,
            font.size,
            font.colour,
        ));
    }

    /// The whole document, on white.
    pub fn finish(self, Spot { x, y }: Spot) -> String {
        format!(
            r#"<svg xmlns="http://www.w3.org/2000/svg" width="{x:.0}" height="{y:.0}" viewBox="0 0 {x:.0} {y:.0}" font-family="{FONT}" stroke-linejoin="round">
<rect width="100%" height="100%" fill="white"/>
{}</svg>
"#,
            self.0
        )
    }
}
