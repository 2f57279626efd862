"""The window of `render_mode="human"`."""

import os

from ncs_gym.checks import Array, InputError, require


class Window:
    def __init__(self, fps: int) -> None:
        require("a window", "pygame")
        os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")
        import pygame

        try:
            pygame.display.init()
        except pygame.error as error:
            raise InputError(f'no window can open ({error}): use render_mode="rgb_array"') from None
        pygame.display.set_caption("ncs-gym")
        self._pygame = pygame
        self._clock = pygame.time.Clock()
        self._fps = fps

    def show(self, frame: Array) -> None:
        pygame = self._pygame
        height, width, _ = frame.shape
        pygame.display.init()  # another env may have closed the one window that pygame has
        screen = pygame.display.get_surface()
        if screen is None or screen.get_size() != (width, height):
            screen = pygame.display.set_mode((width, height))
        screen.blit(pygame.surfarray.make_surface(frame.swapaxes(0, 1)), (0, 0))
        pygame.event.pump()
        pygame.display.flip()
        self._clock.tick(self._fps)

    def close(self) -> None:
        self._pygame.display.quit()
