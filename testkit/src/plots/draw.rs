//! The look of a figure.

use plotters::coord::Shift;
use plotters::element::DashedPathElement;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::{Across, Figure, Panel, Point, Series};

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
type Drawn<T = ()> = Result<T, DrawingAreaErrorKind<std::io::Error>>;

const WIDTH: u32 = 960;
const PANEL_HEIGHT: u32 = 340;
const MARGIN: i32 = 20;
const LEGEND_TOP: i32 = 72;
const LEGEND_ROW: i32 = 22;
/// The width of a legend's letter, roughly: an SVG does not know its reader's fonts.
const LETTER: i32 = 7;
const DASH: i32 = 5;
const GAP: i32 = 3;
const FONT: &str = "Helvetica, Arial, sans-serif";
const INK: RGBColor = RGBColor(31, 35, 40);
const FAINT_INK: RGBColor = RGBColor(89, 99, 110);
const GRID: RGBColor = RGBColor(228, 232, 236);
/// From Okabe and Ito's palette, which colour-blind readers can tell apart.
const COLOURS: [RGBColor; 7] = [
    RGBColor(213, 94, 0),
    RGBColor(0, 114, 178),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(60, 60, 60),
];
/// Above this many milliseconds the axis is in seconds.
const LONG_MS: f64 = 2000.0;

fn text(size: u32, colour: &RGBColor) -> TextStyle<'_> {
    (FONT, size).into_font().color(colour)
}

fn is_finite(point: &&Point) -> bool {
    (point.x + point.latency_ms + point.stdev_ms).is_finite()
}

/// What all panels share.
struct Frame<'a> {
    figure: &'a Figure,
    /// The first series of each name.
    named: Vec<&'a Series>,
    right: f64,
    top_ms: f64,
}

pub(super) fn svg(figure: &Figure) -> Drawn<String> {
    let frame = Frame::of(figure);
    let legend = frame.legend();
    let head = legend.last().map_or(LEGEND_TOP, |(_, y)| *y) as u32 + 14;
    let mut svg = String::new();
    {
        let whole = SVGBackend::with_string(&mut svg, (WIDTH, head + PANEL_HEIGHT));
        let whole = whole.into_drawing_area();
        whole.fill(&WHITE)?;
        let bold = (FONT, 22, FontStyle::Bold).into_font().color(&INK);
        whole.draw_text(&figure.title, &bold, (MARGIN, 18))?;
        whole.draw_text(&figure.note, &text(15, &FAINT_INK), (MARGIN, 43))?;
        for (series, (x, y)) in frame.named.iter().zip(legend) {
            let (ends, colour) = ([(x, y), (x + 20, y)], frame.colour(series));
            if series.counterpart.is_some() {
                whole.draw(&DashedPathElement::new(ends, DASH, GAP, colour.stroke_width(2)))?;
            } else {
                whole.draw(&PathElement::new(ends, colour.stroke_width(3)))?;
            }
            let beside = text(16, &INK).pos(Pos::new(HPos::Left, VPos::Center));
            whole.draw_text(&series.name, &beside, (x + 26, y))?;
        }
        let body = whole.margin(head, 10, 10, 6);
        for (area, panel) in
            body.split_evenly((1, figure.panels.len().max(1))).iter().zip(&figure.panels)
        {
            frame.panel(area, panel)?;
        }
        whole.present()?;
    }
    Ok(svg)
}

impl<'a> Frame<'a> {
    fn of(figure: &'a Figure) -> Self {
        let series = || figure.panels.iter().flat_map(|panel| &panel.series);
        let most = |value: fn(&Point) -> f64| {
            series().flat_map(|each| &each.points).filter(is_finite).map(value).fold(1.0, f64::max)
        };
        let mut named: Vec<&Series> = Vec::new();
        for each in series() {
            if named.iter().all(|known| known.name != each.name) {
                named.push(each);
            }
        }
        let ceiling = figure.ceiling.map_or(f64::MAX, |top| (top.as_secs_f64() * 1000.0).max(1.0));
        let top_ms = (most(|point| point.latency_ms + point.stdev_ms) * 1.08).min(ceiling);
        let room = if figure.across == Across::Time { 1.0 } else { 1.06 };
        Self { figure, named, right: (most(|point| point.x) * room).ceil(), top_ms }
    }

    fn colour(&self, series: &Series) -> RGBColor {
        let name = series.counterpart.as_ref().unwrap_or(&series.name);
        COLOURS
            [self.named.iter().position(|known| known.name == *name).unwrap_or(0) % COLOURS.len()]
    }

    /// Where each name goes.
    fn legend(&self) -> Vec<(i32, i32)> {
        let (mut x, mut y) = (MARGIN, LEGEND_TOP);
        let place = |Series { name, .. }: &Series| {
            let width = 46 + LETTER * name.chars().take(WIDTH as usize).count() as i32;
            if x > MARGIN && x + width > WIDTH as i32 {
                (x, y) = (MARGIN, y + LEGEND_ROW);
            }
            x += width;
            (x - width, y)
        };
        self.named.iter().copied().map(place).collect()
    }

    fn panel(&self, area: &Area, panel: &Panel) -> Drawn {
        let mut builder = ChartBuilder::on(area);
        builder.margin_top(8).margin_right(16).x_label_area_size(44).y_label_area_size(54);
        if !panel.title.is_empty() {
            builder.caption(&panel.title, (FONT, 17, FontStyle::Bold).into_font().color(&INK));
        }
        let mut chart = builder.build_cartesian_2d(0.0..self.right, 0.0..self.top_ms)?;
        let (unit_ms, up) =
            if self.top_ms > LONG_MS { (1000.0, "Latency (s)") } else { (1.0, "Latency (ms)") };
        let by_load = self.figure.across == Across::Throughput;
        chart
            .configure_mesh()
            .disable_x_mesh()
            .max_light_lines(0)
            .bold_line_style(GRID)
            .axis_style(FAINT_INK)
            .label_style(text(15, &FAINT_INK))
            .axis_desc_style(text(15, &INK))
            .x_labels(if self.figure.panels.len() > 1 { 7 } else { 13 })
            .y_labels(8)
            .x_label_formatter(&|x| short(*x))
            .y_label_formatter(&|ms| format!("{}", (ms * 100.0 / unit_ms).round() / 100.0))
            .x_desc(if by_load { "Throughput (tx/s)" } else { "Time (s)" })
            .y_desc(up)
            .draw()?;
        for (label, span) in &self.figure.shaded {
            let [from, to] = [span.start, span.end].map(|at| at.as_secs_f64().min(self.right));
            let band = Rectangle::new([(from, 0.0), (to, self.top_ms)], INK.mix(0.06).filled());
            chart.draw_series([band])?;
            let style = text(15, &FAINT_INK).pos(Pos::new(HPos::Center, VPos::Top));
            let at = (f64::midpoint(from, to), self.top_ms * 0.98);
            chart.draw_series([Text::new(label.clone(), at, style)])?;
        }
        for series in &panel.series {
            let colour = self.colour(series);
            let points: Vec<Point> = series.points.iter().filter(is_finite).copied().collect();
            let strokes = below(&points, self.top_ms).into_iter();
            let marked = points.iter().filter(|point| by_load && point.latency_ms <= self.top_ms);
            if series.counterpart.is_some() {
                for path in strokes {
                    chart.draw_series(DashedLineSeries::new(path, DASH, GAP, colour.into()))?;
                }
                let ring = |point: &Point| Circle::new((point.x, point.latency_ms), 4, colour);
                chart.draw_series(marked.map(ring))?;
                continue;
            }
            chart
                .draw_series(strokes.map(|path| PathElement::new(path, colour.stroke_width(2))))?;
            for &Point { x, latency_ms: y, stdev_ms } in marked {
                let (low, high) = ((y - stdev_ms).max(0.0), (y + stdev_ms).min(self.top_ms));
                chart.draw_series([ErrorBar::new_vertical(x, low, y, high, colour.mix(0.6), 6)])?;
                chart.draw_series([Circle::new((x, y), 3, colour.filled())])?;
            }
        }
        Ok(())
    }
}

/// The parts of the line through `points` that lie under `top`.
fn below(points: &[Point], top: f64) -> Vec<Vec<(f64, f64)>> {
    let mut parts = vec![Vec::new()];
    let mut before: Option<&Point> = None;
    for point in points {
        let inside = point.latency_ms <= top;
        if let Some(from) = before.filter(|from| (from.latency_ms <= top) != inside) {
            let share = (top - from.latency_ms) / (point.latency_ms - from.latency_ms);
            if inside {
                parts.push(Vec::new());
            }
            parts.last_mut().into_iter().for_each(|part| {
                part.push((from.x + share * (point.x - from.x), top));
            });
        }
        if let Some(part) = parts.last_mut().filter(|_| inside) {
            part.push((point.x, point.latency_ms));
        }
        before = Some(point);
    }
    parts
}

fn short(number: f64) -> String {
    let (unit, suffix) =
        [(1e6, "M"), (1e3, "k")].into_iter().find(|(unit, _)| number >= *unit).unwrap_or((1.0, ""));
    format!("{}{suffix}", (number * 100.0 / unit).round() / 100.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_is_cut_where_it_crosses_the_ceiling() {
        let points = [(0.0, 0.0), (2.0, 20.0), (4.0, 0.0)].map(|(x, latency_ms)| Point {
            x,
            latency_ms,
            stdev_ms: 0.0,
        });
        assert_eq!(below(&points, 10.0), [[(0.0, 0.0), (1.0, 10.0)], [(3.0, 10.0), (4.0, 0.0)]]);
    }
}
