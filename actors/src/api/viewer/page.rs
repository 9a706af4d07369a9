//! Joins the assets and a view into one page.

use super::DagView;

/// The component's style sheet. Every rule is scoped to its root element.
pub(crate) const STYLE: &str = include_str!("../../../assets/viewer/viewer.css");

/// The component's modules, each after those that it imports.
const MODULES: [&str; 15] = [
    include_str!("../../../assets/viewer/dom.js"),
    include_str!("../../../assets/viewer/model.js"),
    include_str!("../../../assets/viewer/viewport.js"),
    include_str!("../../../assets/viewer/marks.js"),
    include_str!("../../../assets/viewer/links.js"),
    include_str!("../../../assets/viewer/axes.js"),
    include_str!("../../../assets/viewer/grid.js"),
    include_str!("../../../assets/viewer/timeline.js"),
    include_str!("../../../assets/viewer/prose.js"),
    include_str!("../../../assets/viewer/explain-place.js"),
    include_str!("../../../assets/viewer/explain-validator.js"),
    include_str!("../../../assets/viewer/explain.js"),
    include_str!("../../../assets/viewer/layout.js"),
    include_str!("../../../assets/viewer/input.js"),
    include_str!("../../../assets/viewer/viewer.js"),
];

const START: &str = include_str!("../../../assets/viewer/page.js");

/// Makes one module of the component and a page's `own`. They then share a scope, so their
/// imports, one a line, can go.
pub(crate) fn script(own: impl IntoIterator<Item = &'static str>) -> String {
    let lines = MODULES.into_iter().chain(own).flat_map(|module| module.split_inclusive('\n'));
    lines.filter(|line| !line.starts_with("import ")).collect()
}

pub(super) fn render(view: &DagView) -> String {
    let json = serde_json::to_string(view).expect("a view holds only text, numbers and lists");
    // Only `<` can end or confuse a script element, and in JSON it occurs only inside strings.
    let data = json.replace('<', "\\u003c");
    format!(
        include_str!("../../../assets/viewer/page.html"),
        style = STYLE,
        data = data,
        script = script([START])
    )
}
