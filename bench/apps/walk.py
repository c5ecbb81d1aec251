"""The steps that people take through every application, and the checks on what each of them sees."""

import asyncio
import re
from collections.abc import Iterable
from dataclasses import dataclass, field

from chromium import Browser, chromium

from .application import ARTICLES, EDITOR_NAME, Application
from .person import Failure, Page, Person, Response, user_agent

READING_TIME = 1.0
EDITED = 2
NEW_WORDS = "Landfall at daybreak"
MESSAGES = ["A message from the newer tab", "A message from the older tab"]
# A cookie with such a run in its value identifies someone. Others, such as a language, may be the same for everyone.
TOKEN = re.compile("[A-Za-z0-9]{16}")


@dataclass
class Outcome:
    """`views` and `fragments` are the second visitor's."""

    steps: dict[str, bool] = field(default_factory=dict)
    faults: list[str] = field(default_factory=list)
    leaks: list[str] = field(default_factory=list)
    views: list[Response] = field(default_factory=list)
    fragments: list[Response] = field(default_factory=list)


class Walk:
    def __init__(self, app: Application, browser: Browser) -> None:
        self.app = app
        self.browser = browser
        self.outcome = Outcome()
        self.people: list[Person] = []
        self.cookie_owners: dict[str, str] = {}

    async def run(self) -> Outcome:
        visitor, editor, onlooker = [await self.arrive(name) for name in ("first visitor", "editor", "onlooker")]
        steps = {
            "Browse": lambda: self.browse(visitor),
            "Two tabs": lambda: self.use_form(visitor),
            "Edit": lambda: self.edit(editor, onlooker),
            "Edit seen": lambda: self.see_edit(onlooker),
            "Sign out": lambda: self.sign_out(editor),
            "Read": self.read_everything,
        }
        for name, step in steps.items():
            try:
                await step()
                self.outcome.steps[name] = True
            except Failure as failure:
                self.outcome.steps[name] = False
                self.outcome.faults.append(f"{name}: {failure}")
            for person in self.people:
                await self.check_cookies(person)
        self.outcome.faults += [f"The {person.name}: {fault}" for person in self.people for fault in person.faults]
        return self.outcome

    async def arrive(self, name: str) -> Page:
        context = (await self.browser.call("Target.createBrowserContext"))["browserContextId"]
        self.people.append(Person(self.browser, name, f"http://{self.app.host}", user_agent(len(self.people) + 1), context))
        return await self.people[-1].new_page()

    async def check_cookies(self, person: Person) -> None:
        for name, value in (await person.cookies()).items():
            if TOKEN.search(value) and (owner := self.cookie_owners.setdefault(value, person.name)) != person.name:
                self.outcome.leaks.append(f"The {person.name} and the {owner} have the same cookie {name}")

    async def check_public(self, page: Page) -> None:
        """Records a leak if the page shows anything that belongs to another person, or to a session that has ended."""
        html = await page.html()
        found = [words for words in (EDITOR_NAME, *MESSAGES) if words in html]
        found += [f"a cookie of the {owner}" for value, owner in self.cookie_owners.items() if owner != page.person.name and value in html]
        found += ["the toolbar"] if await page.has(self.app.toolbar) else []
        where = await page.tab.evaluate("location.href")
        self.outcome.leaks += [f"The {page.person.name} saw {what} at {where}" for what in found]
        await self.check_cookies(page.person)

    async def look(self, page: Page, path: str) -> None:
        await page.open(path)
        await self.check_public(page)

    async def read(self, page: Page, numbers: Iterable[int], bypass_router: bool = False) -> None:
        """Starts at the home page, and follows links to the articles."""
        await self.look(page, "/")
        for number in numbers:
            await asyncio.sleep(READING_TIME)
            await page.follow_link(self.app.article(number), bypass_router)
            await self.check_public(page)

    async def browse(self, page: Page) -> None:
        await self.read(page, range(1, 5))

    async def use_form(self, older: Page) -> None:
        await older.open(self.app.form)
        newer = await older.person.new_page()
        await newer.open(self.app.form)
        await self.app.submit_form(newer, MESSAGES[0])
        await asyncio.sleep(self.app.form_interval)
        await self.app.submit_form(older, MESSAGES[1])

    async def edit(self, editor: Page, onlooker: Page) -> None:
        # The editor has read these pages before, so that the browser's cache gets its chance to show the wrong view.
        await self.read(editor, [1, EDITED])
        await self.app.sign_in(editor)
        await self.check_cookies(editor.person)
        for path in ("/", self.app.article(1), self.app.article(EDITED)):
            await editor.open(path)
            if not await editor.has(self.app.toolbar):
                raise Failure(f"the editor got the public view of {path}")
            await self.look(onlooker, path)
        was_cached = await self.is_cached()
        await self.app.edit(editor, EDITED, NEW_WORDS)
        if not was_cached:
            raise Failure("the article or its fragment was not cached before the edit, so seeing the edit proves nothing")

    async def is_cached(self) -> bool:
        """Whether a newcomer gets the article that is about to be edited as a hit, and its fragments too."""
        page, path = await self.arrive("newcomer before the edit"), self.app.article(EDITED)
        if self.app.has_router:
            await self.read(page, [1, EDITED])
            fragments = [each for each in page.person.responses if each.is_fragment and f"{path}?" in each.url]
            if not fragments or not all(each.is_hit for each in fragments):
                return False
        await self.look(page, path)
        return page.person.documents()[-1].is_hit

    async def see_edit(self, onlooker: Page) -> None:
        await self.look(onlooker, self.app.article(1))
        await self.look(onlooker, self.app.article(EDITED))
        if NEW_WORDS not in await onlooker.html():
            raise Failure(f"the next load showed the old article: {onlooker.person.documents()[-1]}")
        newcomer = await self.arrive("newcomer after the edit")
        await self.read(newcomer, [1, EDITED])
        await newcomer.expect_text(NEW_WORDS)
        if self.app.has_router and len(newcomer.person.documents()) > 1:
            raise Failure("a click on a link loaded a whole page instead of a fragment")

    async def sign_out(self, editor: Page) -> None:
        await editor.open(self.app.article(EDITED))
        await self.app.sign_out(editor)
        for path in ("/", self.app.article(1), self.app.article(EDITED)):
            await self.look(editor, path)

    async def read_everything(self) -> None:
        """Each page is read once, and most have had no visitor, so their hits are Foresail's own work."""
        page = await self.arrive("second visitor")
        await self.look(page, self.app.form)
        earlier = len(page.person.documents())
        await self.read(page, range(1, ARTICLES + 1), bypass_router=self.app.has_router)
        self.outcome.views = page.person.documents()[earlier:]
        self.outcome.fragments = [each for each in page.person.responses if each.is_fragment and not each.from_browser_cache]
        if len(self.outcome.views) != ARTICLES + 1:
            raise Failure(f"{len(self.outcome.views)} documents were recorded for {ARTICLES + 1} page views")


async def walk(app: Application) -> Outcome:
    # A request that the browser makes outside any tab does not get that tab's user agent.
    async with chromium(f"--user-agent={user_agent(0)}") as browser:
        return await Walk(app, browser).run()
