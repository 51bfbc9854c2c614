//! Turns the SVG into PNG.
//!
//! One font is part of the program, so the picture is the same on every machine. The system's fonts
//! are searched only for characters that it lacks.

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::{Context, Result};
use resvg::tiny_skia::{Pixmap, Transform};
use resvg::usvg::{self, fontdb};

/// Dots for each pixel of the SVG, so that text is sharp on a fine screen.
const ZOOM: f32 = 1.5;
/// What a font draws for a character that it lacks.
const BOX: usvg::GlyphId = usvg::GlyphId(0);

pub struct Png {
    pub bytes: Vec<u8>,
    /// The characters that no font has.
    pub missing: BTreeSet<char>,
}

pub fn render(svg: &str) -> Result<Png> {
    let mut fonts = fontdb::Database::new();
    fonts.load_font_source(fontdb::Source::Binary(Arc::new(dejavu::sans::regular())));
    let mut tree = lay_out(svg, fonts.clone())?;
    if !missing_characters(tree.root()).is_empty() {
        fonts.load_system_fonts();
        tree = lay_out(svg, fonts)?;
    }
    let size = tree.size().to_int_size().scale_by(ZOOM);
    let mut picture = size
        .and_then(|size| Pixmap::new(size.width(), size.height()))
        .context("the picture is too large")?;
    picture.fill(resvg::tiny_skia::Color::WHITE);
    resvg::render(
        &tree,
        Transform::from_scale(ZOOM, ZOOM),
        &mut picture.as_mut(),
    );
    Ok(Png {
        bytes: picture.encode_png()?,
        missing: missing_characters(tree.root()),
    })
}

fn lay_out(svg: &str, fonts: fontdb::Database) -> Result<usvg::Tree> {
    let resolvers = usvg::Resolvers {
        font: &usvg::FontdbResolver::new(|| fonts),
        ..Default::default()
    };
    Ok(usvg::Tree::from_str(svg, &Default::default(), &resolvers)?)
}

fn missing_characters(group: &usvg::Group) -> BTreeSet<char> {
    let in_node = |node: &usvg::Node| match node {
        usvg::Node::Group(group) => missing_characters(group),
        usvg::Node::Text(text) => (text.layouted().iter())
            .flat_map(|span| &span.positioned_glyphs)
            .filter(|glyph| glyph.id == BOX)
            .flat_map(|glyph| glyph.text.chars())
            .collect(),
        _ => BTreeSet::new(),
    };
    group.children().iter().flat_map(in_node).collect()
}
