//! The headline as an SVG: for each figure three bars, which begin at zero.

use std::fs;

use crate::options::chart_path;
use crate::report::Unit;

const COLUMNS: usize = 2;
const PANEL_WIDTH: usize = 400;
const PANEL_HEIGHT: usize = 108;
const MARGIN: usize = 20;
const TITLE_HEIGHT: usize = 60;
const LABEL_WIDTH: usize = 140;
const LONGEST_BAR: f64 = 170.0;

pub struct Panel {
    pub name: &'static str,
    pub unit: Unit,
    pub direct: f64,
    pub proxy: f64,
    /// What the proxy itself costs, once.
    pub first_sync: f64,
}

pub fn write(title: &str, panels: &[Panel]) {
    let width = 2 * MARGIN + COLUMNS * PANEL_WIDTH;
    let height = TITLE_HEIGHT + panels.len().div_ceil(COLUMNS) * PANEL_HEIGHT;
    let mut lines = vec![
        format!(
            r##"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}" font-family="sans-serif" font-size="13" fill="#1f2328">"##
        ),
        format!("<title>{title}</title>"),
        r#"<rect width="100%" height="100%" fill="white"/>"#.to_owned(),
        format!(r#"<text x="{MARGIN}" y="30" font-size="16" font-weight="bold">{title}</text>"#),
    ];
    for (index, panel) in panels.iter().enumerate() {
        let x = MARGIN + index % COLUMNS * PANEL_WIDTH;
        let y = TITLE_HEIGHT + index / COLUMNS * PANEL_HEIGHT;
        lines.push(format!(r#"<text x="{x}" y="{}" font-weight="bold">{}</text>"#, y + 4, panel.name));
        let bars = [
            ("direct", panel.direct, "#8c959f", y + 14),
            ("through the proxy", panel.proxy, "#0969da", y + 38),
            ("its first sync, once", panel.first_sync, "#9ecbff", y + 62),
        ];
        for (label, value, colour, top) in bars {
            let len = (LONGEST_BAR * value / panel.direct.max(panel.proxy).max(panel.first_sync)).round() as usize;
            let left = x + LABEL_WIDTH;
            lines.extend([
                format!(r#"<text x="{x}" y="{}">{label}</text>"#, top + 14),
                format!(r#"<rect x="{left}" y="{top}" width="{len}" height="19" fill="{colour}"/>"#),
                format!(r#"<text x="{}" y="{}">{}</text>"#, left + len + 6, top + 14, panel.unit.show(value)),
            ]);
        }
    }
    let path = chart_path();
    fs::write(&path, lines.join("\n") + "\n</svg>\n").expect("write the chart");
    eprintln!("the chart is in {}", path.display());
}
