//! The operator's logo and colour, and the static files that carry them.

use std::path::Path;

use actix_web::HttpResponse;
use actix_web::http::header;
use actix_web::web::Bytes;

use crate::base::files;
use crate::config::PageSettings;

pub struct Brand {
    logo: (&'static str, Bytes),
    style: Bytes,
}

type Colour = [f64; 3];

impl Default for Brand {
    fn default() -> Self {
        Self { logo: (SVG, include_str!("../../static/icon.svg").into()), style: STYLE.into() }
    }
}

impl Brand {
    /// A fault comes with the key that it concerns.
    pub fn load(settings: &PageSettings, home: &Path) -> Result<Self, (&'static str, String)> {
        let mut brand = Self::default();
        if let Some(path) = &settings.logo {
            let image = files::read(&home.join(path), MAX_LOGO)
                .map_err(|problem| ("logo", format!("{} {problem}", path.display())))?;
            let media_type = match image.as_slice() {
                [0x89, b'P', b'N', b'G', ..] => "image/png",
                [0xff, 0xd8, 0xff, ..] => "image/jpeg",
                _ if crate::base::text::decode(image.clone()).is_ok_and(|text| text.contains("<svg")) => SVG,
                _ => return Err(("logo", "it is not a PNG, JPEG or SVG image".into())),
            };
            brand.logo = (media_type, image.into());
        }
        if let Some(text) = &settings.colour {
            let colour = parse(text).ok_or(("colour", "it is not a colour like \"#1558a8\"".into()))?;
            let light = readable(colour, LIGHT_TINT, 0.0);
            let dark = readable(colour, DARK_TINT, 255.0);
            let accents = format!(
                ":root {{ --accent: {light}; }}\n@media (prefers-color-scheme: dark) {{ :root {{ --accent: {dark}; }} }}\n"
            );
            brand.style = format!("{STYLE}{accents}").into();
        }
        Ok(brand)
    }

    pub fn asset(&self, name: &str) -> Option<HttpResponse> {
        let script = |text: &'static str| ("text/javascript", text.into());
        let (media_type, body) = match name {
            "style.css" => ("text/css", self.style.clone()),
            "logo" => self.logo.clone(),
            "post.js" => script(include_str!("../../static/post.js")),
            "once.js" => script(include_str!("../../static/once.js")),
            "search.js" => script(include_str!("../../static/search.js")),
            "logout.js" => script(include_str!("../../static/logout.js")),
            _ => return None,
        };
        let mut response = HttpResponse::Ok();
        // An SVG that is opened by itself could run scripts.
        response.insert_header((
            header::CONTENT_SECURITY_POLICY,
            "default-src 'none'; style-src 'unsafe-inline'; sandbox",
        ));
        Some(
            response
                .content_type(media_type)
                .insert_header((header::CACHE_CONTROL, "max-age=3600"))
                .body(body),
        )
    }
}

fn parse(text: &str) -> Option<Colour> {
    let digits: Vec<u32> =
        text.trim().trim_start_matches('#').chars().map(|digit| digit.to_digit(16)).collect::<Option<_>>()?;
    match digits[..] {
        [r, g, b] => Some([r, g, b].map(|digit| (digit * 17).into())),
        [r, rr, g, gg, b, bb] => Some([r * 16 + rr, g * 16 + gg, b * 16 + bb].map(Into::into)),
        _ => None,
    }
}

/// Shades the colour toward black or white until text in it has WCAG 2's contrast on `ground`.
fn readable(colour: Colour, ground: Colour, toward: f64) -> String {
    let shades =
        (0..=50).map(|step| colour.map(|part| (part + (toward - part) * f64::from(step) / 50.0).round()));
    let shade = shades.into_iter().find(|shade| contrast(*shade, ground) >= 4.6).unwrap_or([toward; 3]);
    format!("#{}", crate::base::text::to_hex(&shade.map(|part| part as u8)))
}

fn contrast(a: Colour, b: Colour) -> f64 {
    let linear = |part: f64| {
        if part <= 10.0 { part / 255.0 / 12.92 } else { ((part / 255.0 + 0.055) / 1.055).powf(2.4) }
    };
    let [a, b] = [a, b].map(|[r, g, b]| 0.2126 * linear(r) + 0.7152 * linear(g) + 0.0722 * linear(b) + 0.05);
    a.max(b) / a.min(b)
}

const STYLE: &str = concat!(include_str!("../../static/style.css"), include_str!("../../static/page.css"));
const SVG: &str = "image/svg+xml";
const MAX_LOGO: u64 = 1 << 20;
/// The style sheet's `--tint`: of all its grounds, the nearest to the accent.
const LIGHT_TINT: Colour = [234.0, 242.0, 252.0];
const DARK_TINT: Colour = [34.0, 48.0, 68.0];
