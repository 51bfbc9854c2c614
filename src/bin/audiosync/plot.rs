//! `audiosync plot`

use std::path::PathBuf;

use anyhow::Result;
use gstaudiosync::report::plot::{self, Layout};

/// Draw each channel's drift over time, and print its quartiles
#[derive(clap::Args)]
pub struct Args {
    /// The CSV of `measure` or `driftmeasure`, also as a spreadsheet saved it; - is standard input
    #[arg(short, long, value_name = "FILE")]
    input: PathBuf,
    /// The picture: PNG or SVG, by its extension
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
    #[command(flatten)]
    style: Style,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Graph")]
pub struct Style {
    /// How to arrange the channels
    #[arg(long, value_name = "HOW", default_value = "auto")]
    layout: Layout,
    /// Add a smooth trend to each curve
    #[arg(long)]
    with_filtered_plot: bool,
    /// Leave out values more than 1.5 interquartile ranges beyond their channel's quartiles
    #[arg(long)]
    trim_outliers: bool,
    /// Leave out this many rows at the start
    #[arg(long, value_name = "N", default_value_t = 0)]
    trim_beginning: usize,
    /// A name for each drift column, as in Kitchen,Hall
    #[arg(
        long,
        value_name = "LIST",
        value_delimiter = ',',
        allow_hyphen_values = true
    )]
    labels: Vec<String>,
}

impl From<&Style> for plot::Style {
    fn from(flags: &Style) -> Self {
        Self {
            layout: flags.layout,
            with_trend: flags.with_filtered_plot,
            trim_outliers: flags.trim_outliers,
            trim_beginning: flags.trim_beginning,
            labels: flags.labels.clone(),
        }
    }
}

pub fn run(args: &Args) -> Result<()> {
    let style = (&args.style).into();
    crate::print(plot::draw_file(&args.input, &style, &args.output)?)
}
