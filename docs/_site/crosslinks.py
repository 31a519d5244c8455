"""Links each code span that names something public, so the sources need no markup for it."""

import re

from docutils import nodes
from sphinx import addnodes
from sphinx.transforms.post_transforms import SphinxPostTransform
from sphinx.util.nodes import make_refnode

NAME = re.compile(r"(?:evt\.|jaxevt\.)?([A-Za-z][\w.]*)(?:\(.*\))?", re.S)
# Names that are unique among these may leave out their module.
MODULES = ("copulas", "distributions", "kernels", "risk", "dated")


def signature_around(node):
    while node is not None and not isinstance(node, addnodes.desc):
        node = node.parent
    return None if node is None else node[0]


def find(name, signature, objects):
    """The entry for a name. An argument, field or member hides a function of the same name."""
    scopes = ["jaxevt"]
    if signature is not None:
        arguments = signature.findall(addnodes.desc_parameter)
        if name in [re.search(r"\w*(?=[:=]|$)", each.astext())[0] for each in arguments]:
            return None
        owner = signature["class"] or signature["fullname"]
        scopes = [f"{signature['module']}.{owner}", "jaxevt", signature["module"]]
    for scope in scopes:
        if entry := objects.get(f"{scope}.{name}"):
            return entry
    found = [entry for module in MODULES if (entry := objects.get(f"jaxevt.{module}.{name}"))]
    return found[0] if len(found) == 1 and not re.fullmatch("[a-z]+", name) else None


class LinkNames(SphinxPostTransform):
    default_priority = 20

    def run(self):
        objects, page = self.env.domains.python_domain.objects, self.env.docname
        for span in list(self.document.findall(nodes.literal)):
            match = NAME.fullmatch(span.astext())
            if not match or isinstance(span.parent, (nodes.reference, nodes.title)):
                continue
            if entry := find(match[1], signature_around(span), objects):
                link = make_refnode(
                    self.env._app.builder, page, entry.docname, entry.node_id, span.deepcopy()
                )
                span.replace_self(link)


def setup(app):
    app.add_post_transform(LinkNames)
    return {"parallel_read_safe": True}
