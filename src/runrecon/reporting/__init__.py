"""Figures, HTML pages and workbooks, made from results alone.

Each kind of result is first described as a `Page`: headline numbers, remarks, and sections with a figure or a table.
That one description is then rendered as an HTML page, as PNG files and as an Excel workbook.

- `report`: the public `report` and `figures`.
- `page`, with `page.html`: `Page`, and rendering it as HTML.
- `excel`: rendering it as a workbook.
- `fit_page`, `sensitivity_page`, `posterior_page`, `comparison_page`: the page of each kind of result.
- `comparison`: `compare` and `Comparison`.
- `fit_tables`: tables derived from a fit.
- `estimate_figures`, `project_figures`: figures of a fit's yearly estimates, and of each project's observations.
- `sensitivity_figures`: a figure for each analysis.
- `exhibit_sections`: a template's own tables and figures.
- `style`: the colours, sizes and axes that all figures share.
"""
