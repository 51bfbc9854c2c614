//! `audiosync plot`

use std::fs;

use crate::support::program::Scratch;

const CLEAN: &str = "13000000000,-60000000,5000\n14000000000,-61000000,\n15000000000,-62000000,7000\n16000000000,-63000000,6000\n";

/// The printed table, with single spaces.
fn plot(scratch: &Scratch, csv: impl AsRef<[u8]>, flags: &str) -> Vec<String> {
    fs::write(scratch.path("in.csv"), csv).unwrap();
    let (table, _) = scratch.succeed(&format!("plot -i in.csv -o out.svg {flags}"));
    table
        .lines()
        .skip(1)
        .map(|line| line.split_whitespace().collect::<Vec<_>>().join(" "))
        .collect()
}

#[test]
fn every_way_of_saving_gives_the_same_figures() {
    let scratch = Scratch::new();
    let expected = [
        "channel 1 -63.000000 ms -62.250000 ms -61.500000 ms -60.750000 ms -60.000000 ms 4 0",
        "channel 2 5.000 µs 5.500 µs 6.000 µs 6.500 µs 7.000 µs 3 0",
    ];
    let utf16 = |text: String| {
        text.encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect::<Vec<u8>>()
    };
    let forms: [Vec<u8>; 15] = [
        format!("Timestamp Ns,Channel 1 Ns,CHANNEL_2_NS\n{CLEAN}").into(),
        format!("timestamp_ns,channel_1_ns,channel_2_ns\nns,ns,ns\n{CLEAN}").into(),
        format!("n/a,-59000000,4000\n{CLEAN}").into(),
        CLEAN.replace('\n', ",checked\n").into(),
        CLEAN.into(),
        CLEAN.trim_end().into(),
        format!("timestamp_ns,channel_1_ns,channel_2_ns\n{CLEAN}").into(),
        format!("\u{feff}{}", CLEAN.replace('\n', ",,\r\n")).into(),
        format!("Drift of 2026\n\n,,\n{}", CLEAN.replace('\n', "\n\n")).into(),
        utf16(format!("\u{feff}{}", CLEAN.replace(',', "\t"))),
        format!(
            "sep=;\n{}",
            CLEAN
                .replace(',', ";")
                .replace("13000000000", "1,3E+10")
                .replace(";5000\n", ";5000,00\n")
        )
        .into(),
        CLEAN.replace("13000000000", "1.3E+10").into(),
        CLEAN
            .replace(',', ";")
            .replace("-60000000", "-60.000.000")
            .replace(";7000", ";7.000")
            .into(),
        format!("{CLEAN}17000000000,-64").into(),
        format!("{CLEAN}170").into(),
    ];
    for form in forms {
        assert_eq!(
            plot(&scratch, &form, ""),
            expected,
            "{}",
            String::from_utf8_lossy(&form)
        );
    }
}

#[test]
fn outliers_and_the_beginning_are_trimmed_in_each_column_alone() {
    let csv = "0,999,5\n1,10,5\n2,11,6\n3,12,900\n4,13,7\n5,500,6\n";
    let table = plot(
        &Scratch::new(),
        csv,
        "--trim-outliers --trim-beginning 1 --with-filtered-plot",
    );
    assert_eq!(
        table,
        [
            "channel 1 10 ns 11 ns 12 ns 12 ns 13 ns 4 1",
            "channel 2 5 ns 6 ns 6 ns 6 ns 7 ns 4 1"
        ]
    );
}

#[test]
fn labels_stay_text_and_the_picture_has_the_format_of_its_name() {
    let scratch = Scratch::new();
    plot(
        &scratch,
        format!("time,A,Küche\n{CLEAN}"),
        "--labels <script>&",
    );
    let svg = scratch.read("out.svg");
    assert!(
        svg.contains("&lt;script&gt;&amp;") && svg.contains("Küche") && !svg.contains("<script")
    );
    scratch.succeed("plot -i in.csv -o out.PNG");
    assert!(
        fs::read(scratch.path("out.PNG"))
            .unwrap()
            .starts_with(b"\x89PNG")
    );
    assert_eq!(
        plot(&scratch, "5,0\n", "--with-filtered-plot"),
        ["channel 1 0 ns 0 ns 0 ns 0 ns 0 ns 1 0"]
    );
}

#[test]
fn what_cannot_be_read_is_named_and_the_old_picture_stays() {
    let scratch = Scratch::new();
    plot(&scratch, CLEAN, "");
    let picture = scratch.read("out.svg");
    for (csv, flags, cause) in [
        ("", "", "no rows"),
        ("1,2\n2,fast\n", "", "line 2 has \"fast\""),
        ("1;1.500\n2;2.500\n", "", "may be thousands or a fraction"),
        ("1,\n2,\n", "", "nothing to draw"),
        (CLEAN, "--trim-beginning 4", "leaves nothing"),
        (CLEAN, "--labels a,b,c", "3 labels for 2"),
    ] {
        fs::write(scratch.path("in.csv"), csv).unwrap();
        scratch.fail(&format!("plot -i in.csv -o out.svg {flags}"), cause);
    }
    scratch.fail("plot -i in.csv -o out.pdf", ".png or .svg");
    scratch.fail("plot -i out.svg -o out.svg", "would overwrite");
    assert_eq!(scratch.read("out.svg"), picture);
}

/// Each text in `out.svg`, with its place.
fn texts(scratch: &Scratch) -> Vec<(String, f64, f64)> {
    let svg = scratch.read("out.svg");
    let document = resvg::usvg::roxmltree::Document::parse(&svg).unwrap();
    let nodes = document
        .descendants()
        .filter(|node| node.has_tag_name("text"));
    nodes
        .map(|node| {
            let [x, y] = ["x", "y"].map(|name| node.attribute(name).unwrap().parse().unwrap());
            (node.text().unwrap_or_default().to_owned(), x, y)
        })
        .collect()
}

fn shows(scratch: &Scratch, wanted: &str) -> bool {
    texts(scratch).iter().any(|(text, ..)| text == wanted)
}

#[test]
fn a_device_that_would_flatten_the_others_gives_each_a_panel() {
    let scratch = Scratch::new();
    let apart = "1000000000,180000000,10000\n2000000000,180002000,30000\n";
    let alike = "1000000000,50000,10000\n2000000000,60000,30000\n";
    for (csv, flags, has_panels) in [
        (apart, "--layout overlay", false),
        (alike, "", false),
        (alike, "--layout panels", true),
        (apart, "", true),
    ] {
        plot(&scratch, csv, flags);
        assert_eq!(
            shows(&scratch, "median 20.000 µs"),
            has_panels,
            "{csv} {flags}"
        );
    }
    assert!(shows(&scratch, "180.0010 ms") && shows(&scratch, "20 µs"));
}

#[test]
fn every_name_has_a_place_of_its_own_up_to_63_columns() {
    let scratch = Scratch::new();
    for columns in [2, 7, 17, 63] {
        for layout in ["overlay", "panels"] {
            let cells = ",5".repeat(columns);
            plot(
                &scratch,
                format!("1{cells}\n2{cells}\n"),
                &format!("--layout {layout}"),
            );
            let mut names = texts(&scratch);
            names.retain(|(text, ..)| text.starts_with("channel "));
            assert_eq!(names.len(), columns);
            for (index, (name, x, y)) in names.iter().enumerate() {
                let is_clear = |other: &(_, f64, f64)| {
                    (other.1 - x).abs() > 200.0 || (other.2 - y).abs() > 18.0
                };
                assert!(names[..index].iter().all(is_clear), "{name} in {layout}");
            }
        }
    }
}

#[test]
fn a_curve_is_named_by_its_channel_and_by_no_other_number() {
    let scratch = Scratch::new();
    scratch.succeed("signal -o a.wav --duration 3.5 --delays 100us,0,200us");
    scratch.succeed("measure a.wav --reference-channel 1 --plot out.svg");
    // The names stand right of the time's ticks, from the top down.
    let all = texts(&scratch);
    let column = all.iter().find(|(text, ..)| text == "channel 0").unwrap().1;
    let names = all.iter().filter(|(_, x, _)| *x > column - 40.0);
    let names: Vec<&String> = names.map(|(text, ..)| text).collect();
    assert_eq!(names, ["channel 2", "channel 0"]);
}

#[test]
fn the_picture_says_how_much_was_trimmed() {
    let scratch = Scratch::new();
    let csv = "0,999,\n1,10,5\n2,11,6\n3,12,900\n4,13,7\n5,500,6\n";
    plot(&scratch, csv, "--trim-outliers --trim-beginning 1");
    assert!(shows(
        &scratch,
        "Trimmed: 1 row at the beginning (1 value) and 2 outliers"
    ));
    assert!(shows(&scratch, "channel 2 (1 trimmed)"));
    plot(&scratch, csv, "");
    assert!(!scratch.read("out.svg").to_lowercase().contains("trimmed"));
}

#[test]
fn a_character_that_the_built_in_font_lacks_comes_from_the_system_or_is_named() {
    let scratch = Scratch::new();
    fs::write(scratch.path("in.csv"), CLEAN).unwrap();
    let fonts = scratch.path("fonts");
    fs::create_dir(&fonts).unwrap();
    let config = format!("<fontconfig><dir>{}</dir></fontconfig>", fonts.display());
    fs::write(scratch.path("fonts.conf"), config).unwrap();
    let draw = |label: &str| {
        let mut command = scratch.command(&format!("plot -i in.csv -o out.png --labels {label}"));
        let output = command
            .env("FONTCONFIG_FILE", scratch.path("fonts.conf"))
            .output()
            .unwrap();
        assert!(output.status.success());
        let warning = String::from_utf8(output.stderr).unwrap();
        (warning, fs::read(scratch.path("out.png")).unwrap())
    };
    assert_eq!(draw("Küche").0, "");
    let warning = draw("厨房").0;
    assert!(warning.contains("no installed font has 厨房") && warning.contains("fonts-noto-cjk"));

    // The serif font has an italic A that the built-in one lacks.
    let (warning, boxes) = draw("𝐴");
    assert!(warning.contains("no installed font has 𝐴"));
    fs::write(fonts.join("serif.ttf"), dejavu::serif::regular()).unwrap();
    let (warning, letters) = draw("𝐴");
    assert!(warning.is_empty() && letters != boxes, "{warning}");
}

#[test]
fn a_dash_plots_standard_input() {
    let scratch = Scratch::new();
    fs::write(scratch.path("in.csv"), CLEAN).unwrap();
    let csv = fs::File::open(scratch.path("in.csv")).unwrap();
    let output = scratch.command("plot -i - -o out.svg").stdin(csv).output();
    assert!(output.unwrap().status.success() && shows(&scratch, "median −61.500 ms"));
}
