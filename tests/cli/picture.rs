//! Keeps the picture and the table in `docs/choosing-a-code.md` true to what `plan` computes.

use std::fs;
use std::process::Command;

use crate::common::{BINARY, run};

const PICTURE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/trade-off.svg");

const HEAD: &str = r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 840 380" font-family="sans-serif" font-size="12" fill="#24292f">
<title>Usable space against rebuild reads for cascade codes, Reed-Solomon and replication</title>
<rect width="840" height="380" rx="6" fill="#fff"/>
<text transform="translate(20 185) rotate(-90)" text-anchor="middle">bytes read per byte rebuilt (less is better)</text>
"##;

struct Point {
    name: String,
    mode: Option<u64>,
    usable: f64,
    reads: f64,
}

/// The codes for `disks` disks that survive two losses.
fn points(disks: u32) -> Vec<Point> {
    let args = ["plan", "--json", "--losses", "2", "--disks", &disks.to_string()];
    let plan = run(Command::new(BINARY).args(args)).exits(0).json();
    let points = plan["rows"].as_array().unwrap().iter().map(|row| {
        let mode = row["code"]["mode"].as_u64();
        let name = match mode {
            Some(mode) => format!("mode {mode}"),
            None if row["scheme"] == "replication" => "copies".to_owned(),
            None => "Reed-Solomon".to_owned(),
        };
        let [usable, reads] = ["usable", "rebuild_reads"].map(|key| row[key].as_f64().unwrap());
        Point { name, mode, usable, reads }
    });
    points.collect()
}

fn text(x: f64, y: f64, anchor: &str, words: &str) -> String {
    format!("<text x=\"{x:.1}\" y=\"{y:.1}\" text-anchor=\"{anchor}\">{words}</text>\n")
}

/// One chart, whose axes start at `left`.
fn panel(disks: u32, left: f64) -> String {
    let x = |usable: f64| left + (usable - 0.25) * 500.0;
    let y = |reads: f64| 325.0 - reads * 33.0;
    let title = format!("<tspan font-weight=\"bold\">{disks} disks, any two can be lost</tspan>");
    let mut svg = text(x(0.6), 28.0, "middle", &title);
    svg += &text(x(0.6), 366.0, "middle", "usable space (more is better)");
    for reads in [0.0, 2.0, 4.0, 6.0, 8.0] {
        svg += &format!("<path d=\"M{left} {}h350\" stroke=\"#d8dee4\"/>\n", y(reads));
        svg += &text(left - 8.0, y(reads) + 4.0, "end", &reads.to_string());
    }
    for percent in (30..=90).step_by(10) {
        svg += &text(x(f64::from(percent) / 100.0), 343.0, "middle", &format!("{percent}%"));
    }

    let points = points(disks);
    let codes = points.iter().filter(|point| point.mode.is_some());
    let curve: Vec<_> = codes.map(|at| format!("{:.1},{:.1}", x(at.usable), y(at.reads))).collect();
    let curve = curve.join(" ");
    svg += &format!("<polyline points=\"{curve}\" fill=\"none\" stroke=\"#0969da\"/>\n");
    let highest = points[0].mode;
    for point in &points {
        let (x, y) = (x(point.usable), y(point.reads));
        let colour = if point.mode.is_some() { "#0969da" } else { "#bc4c00" };
        svg += &format!("<circle cx=\"{x:.1}\" cy=\"{y:.1}\" r=\"4\" fill=\"{colour}\"/>\n");
        let name = &point.name;
        svg += &match point.mode {
            None => text(x, y - 10.0, "middle", name),
            mode if mode == highest => {
                text(x - 8.0, y - 6.0, "end", &format!("{name}, the default"))
            }
            Some(1) => text(x + 7.0, y + 14.0, "start", &format!("cascade, {name}")),
            // Near the top of the curve the points lie too close to name.
            Some(mode) if Some(mode * 2) <= highest => text(x + 7.0, y + 14.0, "start", name),
            Some(_) => String::new(),
        };
    }
    svg
}

#[test]
fn the_picture_shows_what_plan_computes() {
    let drawn = format!("{HEAD}{}{}</svg>\n", panel(6, 55.0), panel(10, 465.0));
    if std::env::var_os("REDRAW").is_some() {
        fs::write(PICTURE, &drawn).unwrap();
    }
    assert!(fs::read_to_string(PICTURE).unwrap() == drawn, "run this test with REDRAW=1");
}

#[test]
fn the_table_shows_what_plan_computes() {
    for Point { name, usable, reads, .. } in points(6) {
        let row = format!("| {name} | {:.1}% | {reads:.2} |", usable * 100.0);
        assert!(include_str!("../../docs/choosing-a-code.md").contains(&row), "{row}");
    }
}
