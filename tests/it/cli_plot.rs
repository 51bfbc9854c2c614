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
    let forms: [Vec<u8>; 14] = [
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
