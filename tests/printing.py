"""What a reader gets of a report's page: the sheets that Chromium prints, and the text in its plots."""

import base64
import re
from xml.etree import ElementTree

import pypdfium2

A4_POINTS = 595, 842
PRINTED_WIDTH_PX = 680  # 180 mm, between the margins
FOOT_POINTS = 50  # the bottom margin


def drawn(html):
    drawings = (base64.b64decode(data) for data in re.findall(r"base64,([^\"]+)", html))
    return " ".join(text.strip() for each in drawings for text in ElementTree.fromstring(each).itertext())


def packed(text):
    """Without its white space, which depends on where lines break."""
    return re.sub(r"[\s\-\x02\ufffe]", "", text)


def print_sheets(page, html):
    """Each sheet's body and foot, packed. Fails unless all of the page is on them, at its full size, in good order."""
    page.set_viewport_size({"width": PRINTED_WIDTH_PX, "height": 1000})
    page.emulate_media(media="print")
    page.set_content(html)
    assert page.evaluate("document.documentElement.scrollWidth") <= PRINTED_WIDTH_PX, "it is wider than the sheet"
    bodies, feet = [], []
    for sheet in pypdfium2.PdfDocument(page.pdf(prefer_css_page_size=True)):
        assert tuple(map(round, sheet.get_size())) == A4_POINTS
        text = sheet.get_textpage()
        bodies.append(packed(text.get_text_bounded(bottom=FOOT_POINTS)))
        feet.append(packed(text.get_text_bounded(top=FOOT_POINTS)))

    whole = "".join(bodies)
    cells = page.locator("h1, h2, dd, th, td, figcaption, .finding").all_text_contents()
    assert [cell for cell in cells if packed(cell) not in whole] == [], "these were not printed"
    headings = tuple(map(packed, page.locator("h2, thead").all_text_contents()))
    assert [number for number, body in enumerate(bodies, 1) if body.endswith(headings)] == [], "a heading ends these"
    for number, foot in enumerate(feet, 1):
        assert packed(f"Page {number} of {len(feet)}") in foot
    (signed,) = (body for body in bodies if body.endswith("CheckedbyDateSignature"))
    assert signed != "CheckedbyDateSignature", "the signature has a sheet to itself"
    return bodies, feet
