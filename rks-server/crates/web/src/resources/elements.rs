//! Looks up network elements.

use store::elements::Element;

use crate::state::AppState;

/// Lists elements by ID, and adds the name that the configuration gives each element.
pub(crate) async fn list(
    app: &AppState,
    after: Option<&str>,
    limit: usize,
) -> anyhow::Result<Vec<Element>> {
    let (mut elements, settings) =
        (store::elements::list(&app.store, after, limit).await?, app.settings());
    for element in &mut elements {
        let address = element.address.as_ref().and_then(|address| address.parse().ok());
        let name =
            element.element_id.parse().ok().and_then(|id| settings.elements.name(address, id));
        element.name = name.map(str::to_owned);
    }
    Ok(elements)
}
