"""The default's shrunk model, learned for the component of one response or of several."""

from functools import partial

from fdaclust._typing import Array
from fdaclust.core.blocks import Block
from fdaclust.core.model import Component
from fdaclust.core.normal.completion import DENSE
from fdaclust.core.normal.statistics import GaussianBlock
from fdaclust.core.structure import Structure
from fdaclust.families.joint.correlated import Correlated, FamiliesFor
from fdaclust.families.joint.model import Joint, JointBlock
from fdaclust.families.shrunk.learn import has_plain_noise, learn, variants
from fdaclust.families.shrunk.model import Shrunk, ShrunkStudent


def shrunk_model(
    component: Component, block: Block, groups: Array | None = None, like: Shrunk | None = None
) -> Shrunk:
    """Of these curves, perhaps in compact `groups`; or one `like` another in a new basis."""

    def families(curves: GaussianBlock) -> list[ShrunkStudent]:
        return [learn(curves, component.layout, groups, like)]

    return _models_of(component.unlearned(), block, families)[0]


def learned_again(component: Component, block: Block) -> Component:
    """The same kind of model for other curves; itself, if it learns nothing from them."""
    return shrunk_model(component, block) if isinstance(component, Shrunk) else component


def in_new_basis(old: Component, plain: Component, block: Block) -> Component:
    """The `old` kind of model, from a `plain` one in the basis of these curves."""
    return shrunk_model(plain, block, like=old) if isinstance(old, Shrunk) else plain


def for_prediction(plain: list[Component], block: Block, known: Array) -> list[Component]:
    """What the default classifier compares. Sparse curves may need a plain model's penalty."""
    layout = plain[0].layout
    if layout.has_covariates:
        return plain
    shrunk = _models_of(plain[0], block, partial(variants, layout=layout, known=known))
    if block.lengths.mean() >= DENSE:
        return [plain[0], *shrunk]
    return [*plain, *shrunk]


def noise_is_white(block: Block, model: Shrunk, groups: Array) -> bool:
    """Whether what each response's basis leaves has one variance within the (G, n) groups."""
    if isinstance(block, JointBlock):
        parts = zip(block.parts, block.seen, strict=True)
        return all(has_plain_noise(part, None, groups[:, seen]) for part, seen in parts if part)
    assert isinstance(block, GaussianBlock)
    return has_plain_noise(block, model.family, groups)


def _models_of(component: Component, block: Block, families: FamiliesFor) -> list[Shrunk]:
    """A model for each of the families that these curves give."""
    if isinstance(component, Joint):
        assert isinstance(block, JointBlock)
        return list(Correlated.learn(component, block, families))
    assert isinstance(block, GaussianBlock)
    layout = component.layout
    return [Shrunk(each, layout, each.covariance, Structure()) for each in families(block)]
